"""One local search: a trust-region method with bounds, written as a coroutine.

It yields the θ that it wants evaluated and is sent the result, so that many searches can share
one batched evaluation.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import replace

import numpy as np

from blpmle.core.layout import ALPHA, Array
from blpmle.core.linalg import eigh
from blpmle.core.search.driver import Heading, Request
from blpmle.core.search.objective import Point
from blpmle.core.search.secants import Secants
from blpmle.core.search.space import Space, View
from blpmle.core.search.status import Status

ITERATIONS = 200
COARSE = 0.02  # a gain that rough values can judge
FINE = 1e-4  # the part of that which rough gradients can. A step that promises less is exact
WILD = 3.0  # a step that loses this many times its promise tells nothing of the curvature
# A search crawls once the radius has cut this many of its steps to under this length.
CRAWLS, CRAWL = 8, 0.25
# It is given up if this many more steps, each gaining what its last few did, would leave it behind.
HORIZON, RECENT = 20, 8
BEHIND = 10.0  # no search is given up that is closer to the best than this, unless it is stuck:
STUCK, TINY = 12, 2e-3  # so many of its steps were this short, as they are along a kink


class Field:
    """The searches of one sample."""

    best = np.inf  # the lowest value at which any has ended


class GivenUp(Exception):
    """Ends a search that crawls while another has ended, as one does between poles."""

    def __init__(self, point: Point, status: Status) -> None:
        self.point, self.status = point, status


def descend(
    point: Point,
    space: Space,
    tolerance: float,
    hessian: Array | None,
    shortest: float = 0.0,
    request: Callable[[Array], Request] | None = None,
    probes: Sequence[Array] = (),
    field: Field | None = None,
) -> Generator[Request, list[Point], Point]:
    """Goes downhill until the model of the objective promises less than `tolerance`.

    The model's Hessian is the view's structure plus what `Secants` learns. That starts at zero, or
    so as to match `hessian`, which is in θ. Steps that promise much are evaluated roughly, but the
    end never is.

    shortest: it also ends before a step shorter than this. request: asks for each θ, in a search
    that is being finished. Any other may be stopped for a better one in the same basin.
    probes: steps to evaluate along with any point that is likely to be the end.
    field: the other searches, which may leave this one behind.
    """
    view, radius = space.view(point), 1.0
    if hessian is not None:
        slopes = space.slopes(point.theta)[1]
        hessian = slopes.T @ hessian @ slopes - view.structure
    secants = Secants(view.place, hessian)
    # Single precision blurs the objective by about a millionth for each row.
    coarse = max(COARSE, 3e-5 * point.residuals.shape[1])
    fine, crawls, stuck, values = FINE * coarse, 0, 0, []
    for iteration in range(ITERATIONS + 1):
        model = secants.hessian(*view[:3])
        step = bounded_step(view, model, radius)
        length, promised = np.sqrt(step @ step), -(view.gradient + step @ model / 2) @ step
        inside = bool(length < 0.9 * radius)
        away = space.gone(point.theta)
        stopped = radius < 1e-9 or iteration == ITERATIONS or away is Status.TOO_STEEP
        stopped = stopped or (away is Status.RUNAWAY and space.logarithmic and step[ALPHA] > 0)
        ended = stopped or (inside and bool(promised < tolerance or length < shortest))
        if ended and not point.terms.rough:
            break
        crawls += not inside and radius < CRAWL
        stuck += not inside and radius < TINY
        values.append(point.value)
        if field is not None and crawls >= CRAWLS and not inside:
            pace = (values[-RECENT - 1 :][0] - point.value) / RECENT
            if point.value - field.best > max(BEHIND, HORIZON * pace):
                raise GivenUp(point, Status.LEFT_BEHIND)
            if stuck >= STUCK and np.isfinite(field.best):
                raise GivenUp(point, Status.UNSETTLED)
        theta = point.theta if stopped else space.moved(point.theta, view, step)
        heading = Heading(view.place, point.value, view.gradient, model, step if inside else None)
        rough = bool(promised > fine and not ended and request is None)
        wanted = [theta, *(theta + h for h in probes if ended or (inside and not rough))]
        trial, *neighbours = (
            yield request(theta) if request else Request(wanted, point, True, rough, heading)
        )
        if neighbours:
            trial = replace(trial, neighbours=neighbours)
        gain = point.value - trial.value + rounding(point)
        other = space.view(trial) if trial.feasible else None
        if other is not None and promised < coarse and (point.terms.rough or trial.terms.rough):
            by_slopes = float((view.gradient + other.gradient) @ (view.place - other.place)) / 2
            gain = by_slopes if abs(gain - by_slopes) < coarse / 10 else gain
        if point.terms.rough and not rough and (ended or gain < promised / 4):
            # The rough point may be to blame, so the search goes on from an exact one.
            if not (stopped or gain > -coarse / 10):
                (trial,) = yield Request([point.theta], point)
                other = space.view(trial) if trial.feasible else None
            if other is None:
                return trial
            point, view, fine = trial, other, np.inf
            continue
        if gain < promised / 4:
            radius = float(length) / (1.5 if gain > 0 else 3)
        elif gain > 0.7 * promised:
            radius = min(max(radius, 2 * float(length)), 1e3)
        if other is not None and gain > -WILD * max(float(promised), 1):
            if gain > 0:
                point, view, other = trial, other, view
            secants.add(*other[:3])
    return point


def rounding(point: Point) -> float:
    """Differences in the objective smaller than this are noise."""
    return 1e-13 * abs(point.value) + 1e-11


def bounded_step(view: View, model: Array, radius: float) -> Array:
    """The step that minimises the model within the radius and the bounds."""
    _, gradient, _, least, moving, most = view
    step = np.zeros_like(gradient)
    if moving.all():
        newton = _ball_step(gradient, model, radius)
        if ((newton >= least) & (newton <= most)).all():
            return newton
    while moving.any():
        pull = (gradient + model @ np.where(moving, 0, step))[moving]
        step[moving] = _ball_step(pull, model[np.ix_(moving, moving)], radius)
        blocked = moving & ((step < least) | (step > most))
        if not blocked.any():
            break
        step[blocked], moving = step.clip(least, most)[blocked], moving & ~blocked
    if gradient @ step + step @ model @ step / 2 <= 0:
        return step
    # Stopping at a bound spoilt the step: fall back on the best one down the projected gradient.
    step = np.clip(-gradient * view.moving * radius / np.linalg.norm(gradient), least, most)
    bend = step @ model @ step
    return step * min(1.0, -(gradient @ step) / bend) if bend > 0 else step


def _ball_step(gradient: Array, hessian: Array, radius: float) -> Array:
    """argmin g's + s'Hs/2 over |s| ≤ radius, by Newton's method on the secular equation."""
    values, vectors = eigh(hessian)
    pull = vectors.T @ gradient
    if values[0] > 0 and (step := -pull / values) @ step <= radius**2:
        return vectors @ step
    # The least shift of the eigenvalues that could bring the step inside the ball.
    shifted = values - min(values[0], 0.0)
    shifted += max(0.0, np.max(np.abs(pull) / radius - shifted)) + 1e-300
    step = -pull / shifted
    for _ in range(20):
        length = np.sqrt(step @ step)
        if length <= 1.05 * radius:
            break
        shifted += (length / radius - 1) * length**2 / (step @ (step / shifted))
        step = -pull / shifted
    if values[0] < 0 and step @ step < 0.8 * radius**2:  # a saddle: leave along the way down
        step[0] = np.copysign(np.sqrt(radius**2 - step[1:] @ step[1:]), -pull[0])
    return vectors @ step
