"""What the likelihood and the GMM criterion share: a function of θ for the search to minimise."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from numpy.linalg import LinAlgError
from torch import Tensor

from blpmle.core.distributions.law import Shocks
from blpmle.core.layout import ALPHA, Array, Batch, Form, Projection
from blpmle.core.market.micro import misses
from blpmle.core.market.state import State
from blpmle.core.market.terms import Terms, evaluate

COST_FLOOR = 0.001  # that of Andrews, Gentzkow and Shapiro (2017), in `price_units`
BLUR = 1e-4  # the part of a typical cost under which single precision leaves few digits

# The values (S,), gradients (S, K), curvatures (S, K, K) and shocks at S points.
Assessment = tuple[Array, Array, Array, list[Shocks]]


Progress = Callable[[int, float], None]  # told of each round: its evaluations, its best value


@dataclass(frozen=True)
class Limits:
    """What holds θ. Each field has shape (K,)."""

    fixed: np.ndarray  # those that stay at their start
    positive: np.ndarray  # α and the σ, unless they are given other bounds
    lower: Array
    upper: Array

    @classmethod
    def of(cls, form: Form, fixed: np.ndarray | None = None) -> Self:
        lower, upper = np.array([block.bounds for block in form.owners]).T.copy()
        positive = np.array([block.positive for block in form.owners])
        return cls(np.zeros(len(lower), bool) if fixed is None else fixed, positive, lower, upper)

    @property
    def bounded(self) -> np.ndarray:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    @property
    def sigmas(self) -> np.ndarray:
        """The free θ that may end at zero, where a search holds them just above it."""
        return self.positive & ~self.fixed & (np.arange(len(self.fixed)) != ALPHA)

    @property
    def holds_alpha(self) -> bool:
        return bool(self.fixed[ALPHA] or self.bounded[ALPHA])


@dataclass(frozen=True)
class Point:
    """An objective at one θ. Where it is undefined, `value` is infinite and the rest is NaN."""

    theta: Array
    value: float
    gradient: Array
    curvature: Array  # a positive semidefinite stand-in for the Hessian
    shocks: Shocks  # at the best linear parameters
    terms: Terms
    neighbours: Sequence["Point"] = ()  # a Hessian's probes, if they were evaluated with it

    @property
    def residuals(self) -> Tensor:
        return self.shocks.residuals

    @property
    def feasible(self) -> bool:
        return bool(np.isfinite(self.value))


class Objective(ABC):
    """A criterion on each sample of a batch, with the linear parameters concentrated out."""

    jacobian = False  # whether it needs log |J|, and its Hessian gives the standard errors
    floors_costs = False  # whether, under log costs, it raises costs to a floor
    rough = False  # whether the markets are solved loosely, and in single precision
    progress: Progress | None = None

    def __init__(self, batch: Batch) -> None:
        self.batch, self.projection, self.limits = batch, Projection(batch), Limits.of(batch.form)
        self.cost_floor = COST_FLOOR * price_units(batch) if self.floors_costs else None
        # L⁻¹, for the covariance L L' by which any micro moments are weighed.
        self.whitener: np.ndarray = np.zeros((0, 0))
        if (survey := batch.samples[0].survey) is not None:
            self.whitener = np.linalg.inv(np.linalg.cholesky(survey.covariance(batch.samples[0])))

    def survey_root(self, point: Point) -> np.ndarray:
        """L at a point; or the one in use, if the model there leaves some moment no variance."""
        sample, delta = self.batch.samples[0], point.terms.outcomes[0].numpy()
        if sample.survey is not None and point.feasible:
            state = State(sample, point.theta, delta, delta)
            with suppress(LinAlgError), np.errstate(all="ignore"):
                root = np.linalg.cholesky(sample.survey.covariance(sample, state.probabilities))
                if np.isfinite(root).all():
                    return root
        return np.linalg.inv(self.whitener)

    def weigh_survey(self, point: Point) -> None:
        self.whitener = np.linalg.inv(self.survey_root(point))

    def surveyed(self, terms: Terms) -> Array:
        """(…, M, 1 + K) the whitened misses of the micro moments, of which there may be none."""
        if terms.parts is None:
            return np.zeros((0, terms.levels.shape[-1]))
        return self.whitener @ misses(terms.parts)

    def survey_criterion(self, terms: Terms) -> Array:
        """(…, 1 + K, 1 + K) their part in it, bordering its gradient and its curvature."""
        whitened = self.surveyed(terms)
        cross = 2 * whitened.swapaxes(-1, -2) @ whitened
        cross[..., 0, 0] /= 2
        return cross

    def but(self, **changes: Any) -> Self:
        """A copy with other attributes. Another batch may differ only in its consumers."""
        vars(other := copy(self)).update(changes)
        return other

    @abstractmethod
    def assess(self, samples: Tensor, terms: Terms) -> Assessment: ...

    def __call__(
        self,
        samples: Sequence[int],
        theta: Array,
        near: Sequence[Point] | None = None,
        invert: bool = True,
    ) -> list[Point]:
        """Evaluates `samples[s]` at `theta[s]`, predicting δ from the point `near[s]`.

        Without `invert`, the prediction stands in for the solution.
        """
        points = self._solved(samples, np.array(theta, dtype=np.float64), near, invert)
        if self.progress is not None:
            self.progress(len(points), min(point.value for point in points))
        return points

    def _solved(
        self, samples: Sequence[int], theta: Array, near: Sequence[Point] | None, invert: bool
    ) -> list[Point]:
        index = torch.tensor(list(samples))
        at, guess = torch.from_numpy(theta), None
        if near is not None:
            guess = torch.from_numpy(np.array(list(map(_predict, near, theta))))
        solve = partial(evaluate, self.batch, jacobian=self.jacobian)
        terms = solve(index, at, guess, invert=invert, rough=self.rough)
        points = self._points(index, theta, terms)
        if terms.rough and (bad := self._blurred(index, terms).nonzero()[:, 0].tolist()):
            terms = solve(index[bad], at[bad], None if guess is None else guess[bad])
            for s, point in zip(bad, self._points(index[bad], theta[bad], terms), strict=True):
                points[s] = point
        return points

    def _blurred(self, samples: Tensor, terms: Terms) -> Tensor:
        """(S,) where rough work proves nothing: it failed, or cannot tell the log of a cost."""
        failed = ~terms.inverted.all(1)
        if not self.batch.form.log_costs or self.floors_costs:
            return failed
        least = terms.costs.masked_fill(~self.batch.present[samples], torch.inf).amin(1)
        return failed | (least.abs() < BLUR * terms.costs.mean(1))

    def coefficients(self, sample: int, point: Point) -> Array:
        """β and γ."""
        return self.projection.coefficients(sample, point.terms.outcomes - point.residuals)

    def is_at_pole(self, point: Point) -> bool:
        """Whether it falls without limit there."""
        return False

    def can_reuse(self, point: Point) -> bool:
        """Whether another objective's point holds all that this one needs from the markets."""
        plain = type(self).__call__ is Objective.__call__  # a subclass's own must see every θ
        return plain and (len(point.terms.jacobians) > 0 or not self.jacobian)

    def reuse(self, samples: Sequence[int], points: Sequence[Point]) -> list[Point]:
        """This objective at another's points, which costs no work on the markets."""
        theta, terms = np.array([p.theta for p in points]), Terms.stack([p.terms for p in points])
        # The other objective's batch may have had a longer sample.
        levels = terms.levels[:, : self.batch.row_count]
        terms = replace(terms, levels=levels, values=levels)
        return self._points(torch.tensor(list(samples)), theta, terms)

    def _points(self, samples: Tensor, theta: Array, terms: Terms) -> list[Point]:
        terms = terms.transformed(self.batch, samples, theta, self.cost_floor)
        with torch.inference_mode():
            values, gradients, curvatures, shocks = self.assess(samples, terms)
        if terms.parts is not None:
            with np.errstate(all="ignore"):
                cross = self.survey_criterion(terms)
            values, gradients = values + cross[:, 0, 0], gradients + cross[:, 0, 1:]
            curvatures = curvatures + cross[:, 1:, 1:]
        total = values + gradients.sum(1) + curvatures.sum((1, 2))
        undefined = ~(np.isfinite(total) & terms.inverted.numpy().all(1))
        for s in np.flatnonzero(undefined):
            values[s], gradients[s], curvatures[s] = np.inf, np.nan, np.nan
            shocks[s] = Shocks(shocks[s].residuals * np.nan)
        return list(map(Point, theta, values.tolist(), gradients, curvatures, shocks, terms))


def price_units(batch: Batch) -> Tensor:
    """For each sample, the power of ten that puts its median price between 1 and 10.

    Conventions that are stated in money are applied in this unit. They then hold as stated when
    prices are of order one, and give the same fit whether prices are in dollars or thousands.
    """
    medians = np.array([sample.median_price or 1.0 for sample in batch.samples])
    return torch.tensor(10.0 ** np.floor(np.log10(medians) + 1e-12))


def _predict(point: Point, theta: Array) -> Array:
    delta = point.terms.levels.numpy()[:, 0]
    return delta[:, 0] + delta[:, 1:] @ (theta - point.theta)
