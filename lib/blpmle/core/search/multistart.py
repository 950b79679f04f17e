"""Minimisation from several starts, for every sample of a batch at once.

Each start descends until it is at an optimum, or is heading for that of a better start. Each
distinct end is then checked against the true Hessian, and finished by Newton steps.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from blpmle.core.layout import ALPHA, Array, Batch
from blpmle.core.layout.batch import LIGHT_WORK
from blpmle.core.search.centring import Centring
from blpmle.core.search.descent import Field, GivenUp, bounded_step, descend
from blpmle.core.search.driver import Request, drive
from blpmle.core.search.objective import Objective, Point
from blpmle.core.search.probes import extrapolated, hessian
from blpmle.core.search.space import FLOOR, RUNAWAY, Space
from blpmle.core.search.status import Ending, Status

NEAR = 1e-4  # the promised gain at which a start is handed over to Newton's method
LOOSE = 1e-3  # at which a search that proves nothing ends: a twentieth of a standard error
TOLERANCE = 1e-11  # and at which that stops: about five millionths of a standard error
DIFFERENCE = 1e-6  # the step of the finite-difference Hessian, in natural units
STALE = 0.05  # how far from an end that may have been measured, to judge it
# Over so short a step the probes give the terms to 1e-12, and the Hessian the standard errors.
SHORT = 1e-4
INTERIM = 3e-3  # and over this, to 1e-8
NEGLIGIBLE = 1e-4  # a σ that ends below this, in natural units, is at zero
ESCAPE = 0.01  # and one at a saddle there goes on from this
CHECKS, RETREATS = 6, 30  # the most Hessians at one end, and steps back from an infeasible start
SETTLED = 1e-8  # the most that Newton's step may still promise at a minimum
FLAT = 1e-9  # under this part of the largest curvature, differences cannot tell one from zero
ONE_PLACE, ONE_LEVEL = 0.03, 20 * NEAR  # how far apart two searches may stop at one optimum


@dataclass(frozen=True, kw_only=True)
class Optimum(Ending):
    """Where a search ended, and the evidence that it is a minimum."""

    point: Point
    boundary: np.ndarray  # (K,) the σ at zero, and any other θ at a bound
    # Where the Hessian was measured, and then a small step from there in each free parameter.
    probes: Sequence[Point] = ()
    frame: Centring | None = None  # to the coordinates of those steps, if they are not θ's

    def second_differences(self, gradient: Callable[[Point], Array]) -> Array:
        """(K, K) the Hessian of a function with the given gradient; NaN if none was measured."""
        size = len(self.point.theta)
        if not self.probes:
            return np.full((size, size), np.nan)
        if self.frame is None:
            return hessian(self.probes, gradient)
        # The function is taken to be stationary here, so the bending of the frame adds nothing.
        turn = self.frame.jacobian(self.point.theta)
        return turn.T @ hessian(list(map(self.frame.point, self.probes)), gradient) @ turn

    def centred(self, centring: Centring) -> "Optimum":
        point, *probes = map(centring.point, [self.point, *self.probes])
        return replace(self, point=point, probes=probes, frame=centring.reversed())


# A value of θ; or another objective's point or optimum, whose work on the markets is reused.
Start: TypeAlias = Array | Point | Optimum
Starts: TypeAlias = Array | Sequence[Start]
Descent: TypeAlias = Callable[..., Generator[Request, list[Point], Point]]


def minimise(
    objective: Objective, starts: Sequence[Starts], final: bool = True
) -> list[list[Optimum]]:
    """The distinct ends for each sample: the converged ones from the best down, then the rest.

    starts: those of each sample.
    final: False if the ends will only set the weights and the starts of another search.
    """
    samples = objective.batch.samples
    centrings = [Centring.of(sample) for sample in samples]
    if not any(c.matters for c in centrings) or objective.limits.holds_alpha:
        return _minimise(objective, starts, final)
    batch = Batch(list(map(Centring.sample, centrings, samples)), objective.batch.inversion)
    begun = [
        [_centred(start, c) for start in own] for c, own in zip(centrings, starts, strict=True)
    ]
    found = zip(centrings, _minimise(objective.but(batch=batch), begun, final), strict=True)
    return [[optimum.centred(c.reversed()) for optimum in optima] for c, optima in found]


def near_minimum(objective: Objective, start: Array) -> Point:
    """Where a loose search ends, with no proof that it is a minimum. The batch has one sample."""
    (sample,) = objective.batch.samples
    centring = Centring.of(sample)
    if centred := centring.matters and not objective.limits.holds_alpha:
        sample, start = centring.sample(sample), centring.theta(start)
        objective = objective.but(batch=Batch([sample], objective.batch.inversion))
    space = Space.of(sample, objective.limits, objective.jacobian)
    down = partial(descend, space=space, tolerance=LOOSE, shortest=INTERIM)
    ((point, _),) = drive(objective, [(0, _approach(start, space, objective, down))])
    return centring.reversed().point(point) if centred else point


def _centred(start: Start, centring: Centring) -> Start:
    if isinstance(start, Optimum):
        return start.centred(centring)
    return centring.point(start) if isinstance(start, Point) else centring.theta(start)


def _minimise(objective: Objective, starts: Sequence[Starts], final: bool) -> list[list[Optimum]]:
    spaces = [Space.of(x, objective.limits, objective.jacobian) for x in objective.batch.samples]
    begun = [(r, m, start) for r, own in enumerate(starts) for m, start in enumerate(own)]
    fields = [Field() for _ in starts]
    searches = [(r, _compete(start, spaces[r], objective, fields[r])) for r, _, start in begun]
    rough: list[list[Optimum]] = [[] for _ in starts]
    for end, numbers in drive(objective, searches):
        members = tuple(sorted(begun[number][1] for number in numbers))
        rough[begun[numbers[0]][0]].append(replace(end, starts=members))

    checks = [
        (r, _finish(end, replace(spaces[r], relative=None), objective, SHORT if final else INTERIM))
        for r, found in enumerate(rough)
        for end in _merged(found, spaces[r])
    ]
    optima: list[list[Optimum]] = [[] for _ in starts]
    for optimum, (number,) in drive(objective, checks):
        optima[checks[number][0]].append(optimum)
    return [_merged(found, space) for found, space in zip(optima, spaces, strict=True)]


def _compete(
    start: Start, space: Space, objective: Objective, field: Field
) -> Generator[Request, list[Point], Optimum]:
    # Where the Hessian must be measured at the very end, an early one would have to be repeated.
    tolerance = TOLERANCE if objective.jacobian else NEAR
    steps = _steps(space) if objective.batch.work < LIGHT_WORK else []
    down = partial(
        descend, space=space, tolerance=tolerance, shortest=SHORT / 2, probes=steps, field=field
    )
    try:
        point = yield from _approach(start, space, objective, down)
    except GivenUp as search:
        return unproven(search.point, search.status)
    if not (space.gone(point.theta) or objective.is_at_pole(point)):
        field.best = min(field.best, point.value)
    return unproven(point, Status.INFEASIBLE)


def _approach(
    start: Start, space: Space, objective: Objective, down: Descent
) -> Generator[Request, list[Point], Point]:
    """Finds a feasible point at or near the start, and descends from it."""
    if isinstance(start, Optimum):
        probes, start = start.probes, start.point
        if probes and objective.can_reuse(probes[0]):
            start, *others = yield Request(probes)
            if start.feasible and all(other.feasible for other in others):
                return (yield from down(start, hessian=_hessian([start, *others])))
    given = start.theta if isinstance(start, Point) else start
    theta = space.clipped(given)
    known = start if isinstance(start, Point) and start.terms.inverted.all() else None
    is_alpha = np.arange(len(theta)) == ALPHA
    for _ in range(RETREATS):
        reusable = known is not None and objective.can_reuse(known) and (theta == known.theta).all()
        first = Request([theta], known, rough=known is None)
        (point,) = yield Request([known]) if known and reusable else first
        if point.feasible:
            return (yield from down(point, hessian=None))
        if not space.free.any():
            break
        # A higher α lowers markups, and so raises costs. Less heterogeneity eases the inversion.
        raise_alpha = point.terms.inverted.all() and space.free[ALPHA]
        higher = np.where(is_alpha, np.maximum(1.5 * theta, space.units / 10), theta)
        theta = space.clipped(higher if raise_alpha else np.where(space.free, theta / 2, theta))
        known = None
    return point


def _finish(
    end: Optimum, space: Space, objective: Objective, reach: float
) -> Generator[Request, list[Point], Optimum]:
    """Measures the Hessian, and goes on from there until slope and curvature show a minimum."""
    point, units = end.point, space.units
    if not point.feasible or end.status in (Status.LEFT_BEHIND, Status.UNSETTLED):
        return end
    if away := space.gone(point.theta):
        return replace(end, status=away)

    def at(theta: Array) -> Request:
        if objective.can_reuse(point) and (np.abs(theta - probes[0].theta) <= reach * units).all():
            return Request([extrapolated(probes, theta)])
        return Request([theta], point)

    for check in range(CHECKS):
        if check:  # differences need an evaluated point to start from
            (point,) = yield Request([point.theta], point)
        probes = [point]
        if point.neighbours:
            probes += point.neighbours
        elif space.free.any():
            # The predicted δ errs by the step's square, and so does the difference itself.
            probes += yield Request([point.theta + h for h in _steps(space)], point, invert=False)
        measured = _hessian(probes)
        if not np.isfinite(measured).all():
            return unproven(point, Status.AT_EDGE, end.starts)
        point = yield from descend(point, space, TOLERANCE, measured, request=at)
        moved = np.abs((point.theta - probes[0].theta) / units).max()
        optimum = replace(_judge(point, measured, space, end.starts), probes=probes)
        # A σ at zero has no slope to show that the way down is up.
        saddle = space.at_floor(point.theta) & space.sigmas & (np.diag(measured) < 0)
        if optimum.status is Status.FLAT and saddle.any():
            (trial,) = yield Request([point.theta + ESCAPE * units * saddle], point)
            if trial.value < point.value:
                point = trial
                continue
        stale = SHORT if objective.jacobian else STALE
        # After a move shorter than its own steps, another Hessian would be the same.
        if moved <= (stale if optimum.converged else DIFFERENCE):
            break
    else:
        optimum = replace(optimum, status=Status.UNSETTLED)
    if optimum.converged and (zero := at_zero(point.theta, space)).any():
        (exact,) = yield at(np.where(zero, 0.0, point.theta))
        if exact.feasible:
            optimum = replace(optimum, point=exact)
    return optimum


def _steps(space: Space) -> list[Array]:
    return list(DIFFERENCE * np.diag(space.units)[space.free])


def at_zero(theta: Array, space: Space) -> np.ndarray:
    return space.sigmas & (theta < NEGLIGIBLE * space.units)


def _hessian(probes: Sequence[Point]) -> Array:
    return hessian(probes, lambda point: point.gradient)


def _judge(point: Point, hessian: Array, space: Space, starts: tuple[int, ...]) -> Optimum:
    """The first- and second-order conditions for a minimum with bounds."""
    gradient, hessian = point.gradient * space.units, hessian * np.outer(space.units, space.units)
    side = space.at_bound(point.theta)
    boundary = at_zero(point.theta, space) | (side != 0)
    # At a floor, a slope that is only the curvature times the floor does not hold σ there.
    floor = space.at_floor(point.theta)
    held = floor & (gradient > 10 * FLOOR * np.abs(hessian) @ floor)
    moving = space.free & ~held & (side * gradient >= 0)
    # Two σ's at zero can only rise, so a positive cross term opens no way down.
    pairs = np.outer(floor, floor) & ~np.eye(len(floor), dtype=bool)
    values = np.linalg.eigvalsh(np.where(pairs, hessian.clip(max=0), hessian)[moving][:, moving])
    curvature = float(values[0]) if moving.any() else np.inf
    step = bounded_step(space.view(point), hessian, 1.0)
    promised = -(gradient @ step + step @ hessian @ step / 2)
    status = Status.CONVERGED
    if space.at_floor(point.theta)[ALPHA]:
        status = Status.NO_ALPHA
    elif away := space.gone(point.theta):
        status = away
    elif curvature <= FLAT * np.abs(values).max(initial=1.0):
        # On its way to infinity, α can reach ground too flat for the search to go on.
        far = space.free[ALPHA] and point.theta[ALPHA] > RUNAWAY / 10 * space.units[ALPHA]
        status = Status.RUNAWAY if far else Status.FLAT
    elif promised > SETTLED:
        status = Status.SLOPING
    slope = float(np.abs(gradient[moving & ~boundary]).max(initial=0.0))
    return Optimum(status, starts, slope, curvature, point=point, boundary=boundary)


def unproven(point: Point, status: Status, starts: tuple[int, ...] = ()) -> Optimum:
    return Optimum(status, starts, point=point, boundary=np.zeros(len(point.theta), bool))


def _merged(ends: list[Optimum], space: Space) -> list[Optimum]:
    """The ends in order of merit, with those at one place counted once."""
    distinct: list[Optimum] = []
    for end in sorted(ends, key=lambda end: (not end.converged, end.point.value)):
        for number, kept in enumerate(distinct):
            apart = np.abs((end.point.theta - kept.point.theta) / space.units).max()
            if apart < ONE_PLACE and abs(end.point.value - kept.point.value) < ONE_LEVEL:
                distinct[number] = replace(kept, starts=tuple(sorted(kept.starts + end.starts)))
                break
        else:
            distinct.append(end)
    return distinct
