"""Minimisation from several starts, for every sample of a panel at once.

Each start descends until it is near an optimum. Starts that met are merged; each distinct end
is then checked against the true Hessian, and finished by Newton steps.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from blpmle.core.centring import Centring
from blpmle.core.descent import FLOOR, Request, Space, bounded_step, descend
from blpmle.core.objective import Objective, Point
from blpmle.core.panel import Panel
from blpmle.core.sample import Array, Sample

NEAR = 1e-4  # the promised gain at which a start is handed over to Newton's method
TOLERANCE = 1e-11  # and at which that stops: about five millionths of a standard error
DIFFERENCE = 1e-5  # the step of the finite-difference Hessian, in natural units
NEGLIGIBLE = 1e-4  # a σ that ends below this, in natural units, is at zero
CHECKS = 6

Result = TypeVar("Result")
Starts = Array | Sequence[Array | Point]  # values of θ, or points whose δ saves an inversion
Progress = Callable[[int, float], None]  # told of each batch: its evaluations, its best value


@dataclass(frozen=True)
class Optimum:
    """Where a search ended, and the evidence that it is a minimum."""

    point: Point
    converged: bool
    message: str
    starts: tuple[int, ...]  # those that led here
    boundary: np.ndarray  # (K,) the σ at zero
    gradient_norm: float  # the largest slope that no bound explains, in natural units
    curvature: float  # the Hessian's least eigenvalue off the active bounds, in natural units


def natural_units(sample: Sample) -> Array:
    """For each θ_k, a value that moves utilities by about one, whatever the data's units.

    For α it is the value at which a typical consumer has a price elasticity of three.
    """
    form, squares = sample.form, sample.node_moments(2)
    log_slopes = [
        np.log(np.abs(nodes[0])) @ weights / weights.sum()
        for nodes, weights in zip(sample.nodes, sample.weights, strict=True)
    ]
    # A demographic's mean moves every consumer alike, which δ or α takes up.
    shifters = slice(1 + form.sigmas, None)
    variances = (squares - sample.node_moments(1) ** 2)[shifters]
    squares[shifters] = np.where(
        variances > 1e-12 * squares[shifters], variances, squares[shifters]
    )
    sizes = np.mean(sample.characteristics**2, axis=0)
    if form.lognormal:
        sizes[np.array(form.on_price)] = 4.0
    spread = np.sqrt(sizes * squares)
    units = 1 / np.where(spread > 0, spread, 1.0)
    price = np.median(np.abs(sample.prices)) or np.mean(np.abs(sample.prices))
    units[0] = 3 / (price * np.exp(np.mean(log_slopes)))
    return units


def scattered_starts(sample: Sample, count: int, seed: int) -> Array:
    """(count, K) starts in natural units: a central one, then random ones around it."""
    units, sigmas = natural_units(sample), sample.form.sigmas
    draws = np.random.default_rng(seed).uniform(-1, 1, (count, len(units)))
    draws[:1] = 0
    starts = draws / 2
    starts[:, 0] = 3 ** draws[:, 0]
    starts[:, 1 : 1 + sigmas] = 0.7 * 4 ** draws[:, 1 : 1 + sigmas]
    return Centring.of(sample).reversed().theta(starts * units)


def minimise(
    objective: Objective,
    starts: Sequence[Starts],
    fixed: np.ndarray | None = None,
    progress: Progress | None = None,
) -> list[list[Optimum]]:
    """The distinct ends for each sample: the converged ones from the best down, then the rest.

    starts: those of each sample. fixed: (K,) the parameters held at their start.
    """
    samples = objective.panel.samples
    centrings = [Centring.of(sample) for sample in samples]
    if not any(c.matters for c in centrings) or (fixed is not None and fixed[0]):
        return _minimise(objective, starts, fixed, progress)
    centred = [c.sample(sample) for c, sample in zip(centrings, samples, strict=True)]
    begun = [
        [c.point(start) if isinstance(start, Point) else c.theta(start) for start in block]
        for c, block in zip(centrings, starts, strict=True)
    ]
    found = _minimise(
        objective.on(Panel(centred, objective.panel.inversion)), begun, fixed, progress
    )
    return [
        [replace(optimum, point=c.reversed().point(optimum.point)) for optimum in optima]
        for c, optima in zip(centrings, found, strict=True)
    ]


def _minimise(
    objective: Objective,
    starts: Sequence[Starts],
    fixed: np.ndarray | None,
    progress: Progress | None,
) -> list[list[Optimum]]:
    spaces = [_space(sample, fixed) for sample in objective.panel.samples]
    begun = [(r, m, start) for r, block in enumerate(starts) for m, start in enumerate(block)]
    ends = _drive(objective, [(r, _approach(start, spaces[r])) for r, _, start in begun], progress)
    rough: list[list[Optimum]] = [[] for _ in starts]
    for (r, m, _), point in zip(begun, ends, strict=True):
        rough[r].append(_failure(point, "no feasible point was found from this start", (m,)))

    distinct = [(r, end) for r, found in enumerate(rough) for end in _merged(found, spaces[r])]
    checked = _drive(objective, [(r, _finish(end, spaces[r])) for r, end in distinct], progress)
    optima: list[list[Optimum]] = [[] for _ in starts]
    for (r, _), optimum in zip(distinct, checked, strict=True):
        optima[r].append(optimum)
    return [_merged(found, space) for found, space in zip(optima, spaces, strict=True)]


def _space(sample: Sample, fixed: np.ndarray | None) -> Space:
    units = natural_units(sample)
    free = np.ones(len(units), bool) if fixed is None else ~fixed
    return Space(units, np.arange(len(units)) <= sample.form.sigmas, free)


def _drive(
    objective: Objective,
    searches: Sequence[tuple[int, Generator[Request, list[Point], Result]]],
    progress: Progress | None,
) -> list[Result]:
    """Runs (sample, coroutine) pairs to their ends, evaluating what they ask for together."""
    results: dict[int, Result] = {}
    replies: dict[int, list[Point] | None] = dict.fromkeys(range(len(searches)))
    while replies:
        # Requests go together when δ is found for them in the same way.
        batches: dict[tuple[bool, bool], list[tuple[int, Array, Point | None]]] = {}
        for number, reply in replies.items():
            search = searches[number][1]
            try:
                thetas, near, invert = next(search) if reply is None else search.send(reply)
            except StopIteration as stop:
                results[number] = stop.value
            else:
                batch = batches.setdefault((near is not None, invert), [])
                batch += [(number, theta, near) for theta in thetas]
        answers: dict[int, list[Point]] = {}
        for (warm, invert), batch in batches.items():
            numbers, wanted, nearby = zip(*batch, strict=True)
            samples = [searches[number][0] for number in numbers]
            points = objective(samples, np.array(wanted), nearby if warm else None, invert)
            for number, point in zip(numbers, points, strict=True):
                answers.setdefault(number, []).append(point)
            if progress is not None:
                progress(len(points), min(point.value for point in points))
        replies = {**answers}
    return [results[number] for number in range(len(searches))]


def _approach(start: Array | Point, space: Space) -> Generator[Request, list[Point], Point]:
    """Finds a feasible point at or near the start, and descends from it."""
    near = start if isinstance(start, Point) and start.feasible else None
    theta = start.theta if isinstance(start, Point) else start
    theta = np.where(space.positive & space.free, np.maximum(theta, FLOOR * space.units), theta)
    is_alpha = np.arange(len(theta)) == 0
    for _ in range(30):
        (point,) = yield Request([theta], near)
        if point.feasible:
            return (yield from descend(point, space, NEAR))
        # A higher α lowers markups, and so raises costs. Less heterogeneity eases the inversion.
        raise_alpha = point.terms.inverted.all() and space.free[0]
        higher = np.where(is_alpha, np.maximum(1.5 * theta, space.units / 10), theta)
        theta, near = higher if raise_alpha else np.where(space.free, theta / 2, theta), None
    return point


def _finish(end: Optimum, space: Space) -> Generator[Request, list[Point], Optimum]:
    """Measures the Hessian, and goes on from there until slope and curvature show a minimum."""
    point, units = end.point, space.units
    if not point.feasible:
        return end
    for _ in range(CHECKS):
        hessian = yield from _hessian(point, space)
        if not np.isfinite(hessian).all():
            return _failure(point, "the search ended next to infeasible points", end.starts)
        measured_at = point
        point = yield from descend(point, space, TOLERANCE, hessian)
        stale = np.abs((point.theta - measured_at.theta) / units).max() > 0.05
        optimum = _judge(point, hessian, space, end.starts)
        if point is measured_at or (optimum.converged and not stale):
            break
    else:
        optimum = replace(optimum, converged=False, message="the search did not settle")
    if optimum.converged and optimum.boundary.any():
        (exact,) = yield Request([np.where(optimum.boundary, 0.0, point.theta)], point)
        if exact.feasible:
            optimum = replace(optimum, point=exact)
    return optimum


def _hessian(point: Point, space: Space) -> Generator[Request, list[Point], Array]:
    """The Hessian in natural units, by forward differences of the gradient."""
    units, free = space.units, space.free
    hessian = np.zeros((len(units), len(units)))
    if free.any():
        # The predicted δ errs by the step's square, and so does the difference itself.
        thetas = list(point.theta + DIFFERENCE * np.diag(units)[free])
        shifted = yield Request(thetas, point, invert=False)
        slopes = np.array([other.gradient - point.gradient for other in shifted])
        hessian[free] = slopes * units * free / DIFFERENCE
    return (hessian + hessian.T) / 2


def _judge(point: Point, hessian: Array, space: Space, starts: tuple[int, ...]) -> Optimum:
    """The first- and second-order conditions for a minimum with bounds."""
    gradient = point.gradient * space.units
    boundary = space.sigmas & (point.theta < NEGLIGIBLE * space.units)
    # At a floor, a slope that is only the curvature times the floor does not hold σ there.
    held = space.at_floor(point.theta) & (gradient > 10 * FLOOR * np.abs(np.diag(hessian)))
    moving = space.free & ~held
    values = np.linalg.eigvalsh(hessian[np.ix_(moving, moving)])
    curvature = float(values[0]) if moving.any() else np.inf
    step = bounded_step(point, hessian, space, 1.0)
    promised = -(gradient @ step + step @ hessian @ step / 2)
    message = ""
    if space.at_floor(point.theta)[0]:
        message = "α fell to zero"
    elif curvature <= 1e-9 * np.abs(values).max(initial=1.0):
        message = "the objective is flat or curves the wrong way in some direction"
    elif promised > 1000 * TOLERANCE:
        message = "the gradient is not zero"
    slope = float(np.abs(gradient[moving & ~boundary]).max(initial=0.0))
    return Optimum(point, not message, message or "converged", starts, boundary, slope, curvature)


def _failure(point: Point, message: str, starts: tuple[int, ...]) -> Optimum:
    return Optimum(point, False, message, starts, np.zeros(len(point.theta), bool), np.nan, np.nan)


def _merged(ends: list[Optimum], space: Space) -> list[Optimum]:
    """The ends in order of merit, with those at one place counted once."""
    distinct: list[Optimum] = []
    for end in sorted(ends, key=lambda end: (not end.converged, end.point.value)):
        for number, kept in enumerate(distinct):
            apart = np.abs((end.point.theta - kept.point.theta) / space.units).max()
            if apart < 0.03 and abs(end.point.value - kept.point.value) < 20 * NEAR:
                distinct[number] = replace(kept, starts=tuple(sorted(kept.starts + end.starts)))
                break
        else:
            distinct.append(end)
    return distinct
