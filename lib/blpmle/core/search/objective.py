"""What the likelihood and the GMM criterion share: a function of θ for the search to minimise."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from blpmle.core.layout.panel import Panel
from blpmle.core.layout.sample import Array
from blpmle.core.market.terms import Terms, evaluate


@dataclass(frozen=True)
class Point:
    """An objective at one θ. Where it is undefined, `value` is infinite and the rest is NaN."""

    theta: Array
    value: float
    gradient: Array
    curvature: Array  # a positive semidefinite stand-in for the Hessian
    residuals: Tensor  # (2, N) ξ and u, at the best linear parameters
    terms: Terms
    neighbours: Sequence["Point"] = ()  # a Hessian's probes, if they were evaluated with it

    @property
    def feasible(self) -> bool:
        return bool(np.isfinite(self.value))


class Objective(ABC):
    """A criterion on each sample of a panel, with the linear parameters concentrated out."""

    jacobian = False  # whether it needs log |J|, and its Hessian gives the standard errors
    floors_costs = False  # whether, under log costs, it raises costs to a floor

    rough = False

    def __init__(self, panel: Panel) -> None:
        self.panel = panel
        self.cost_floor = 0.001 * price_units(panel) if self.floors_costs else None

    def on(self, panel: Panel) -> Self:
        """The same criterion on a panel that differs only in its consumers."""
        other = copy(self)
        other.panel = panel
        return other

    def roughly(self) -> Self:
        """The same criterion with the markets solved loosely, and in single precision."""
        other = copy(self)
        other.rough = True
        return other

    @abstractmethod
    def assess(self, samples: Tensor, terms: Terms) -> tuple[Array, Array, Array, Tensor]:
        """The values (S,), gradients (S, K), curvatures (S, K, K) and residuals (S, 2, N)."""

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
        index = torch.tensor(list(samples))
        theta = np.array(theta, dtype=np.float64)
        parameters = torch.from_numpy(theta)
        guess = (
            None if near is None else torch.from_numpy(np.array(list(map(_predict, near, theta))))
        )
        terms = evaluate(
            self.panel,
            index,
            parameters,
            guess,
            invert=invert,
            jacobian=self.jacobian,
            rough=self.rough,
        )
        points = self._points(index, theta, terms)
        # Where rough work fails, it proves nothing.
        if terms.rough and (failed := (~terms.inverted.all(1)).nonzero()[:, 0].tolist()):
            start = None if guess is None else guess[failed]
            terms = evaluate(
                self.panel, index[failed], parameters[failed], start, jacobian=self.jacobian
            )
            for s, point in zip(
                failed, self._points(index[failed], theta[failed], terms), strict=True
            ):
                points[s] = point
        return points

    def can_reuse(self, point: Point) -> bool:
        """Whether another objective's point holds all that this one needs from the markets."""
        plain = type(self).__call__ is Objective.__call__  # a subclass's own must see every θ
        return plain and (len(point.terms.jacobians) > 0 or not self.jacobian)

    def reuse(self, samples: Sequence[int], points: Sequence[Point]) -> list[Point]:
        """This objective at another's points, which costs no work on the markets."""
        theta, terms = np.array([p.theta for p in points]), Terms.stack([p.terms for p in points])
        # The other objective's panel may have had a longer sample.
        levels = terms.levels[:, : self.panel.row_count]
        terms = replace(terms, levels=levels, values=levels)
        return self._points(torch.tensor(list(samples)), theta, terms)

    def _points(self, samples: Tensor, theta: Array, terms: Terms) -> list[Point]:
        if self.panel.form.log_costs:
            floor = None if self.cost_floor is None else self.cost_floor[samples]
            terms = terms.in_logs(self.panel.present[samples], floor)
        values, gradients, curvatures, residuals = self.assess(samples, terms)
        total = values + gradients.sum(1) + curvatures.sum((1, 2))
        undefined = ~(np.isfinite(total) & terms.inverted.numpy().all(1))
        if undefined.any():
            values[undefined] = np.inf
            gradients[undefined] = curvatures[undefined] = residuals.numpy()[undefined] = np.nan
        return [
            Point(theta[s], float(values[s]), gradients[s], curvatures[s], residuals[s], terms[s])
            for s in range(len(theta))
        ]


def price_units(panel: Panel) -> Tensor:
    """For each sample, the power of ten that puts its median price between 1 and 10.

    Conventions that are stated in money are applied in this unit. They then hold as stated when
    prices are of order one, and give the same fit whether prices are in dollars or thousands.
    """
    medians = np.array([sample.median_price or 1.0 for sample in panel.samples])
    return torch.tensor(10.0 ** np.floor(np.log10(medians) + 1e-12))


def _predict(point: Point, theta: Array) -> Array:
    delta = point.terms.levels.numpy()[:, 0]
    return delta[:, 0] + delta[:, 1:] @ (theta - point.theta)
