"""What the likelihood and the GMM criterion share: a function of θ for the search to minimise."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from blpmle.core.panel import Panel
from blpmle.core.sample import Array
from blpmle.core.terms import Terms, evaluate


@dataclass(frozen=True)
class Point:
    """An objective at one θ. Where it is undefined, `value` is infinite and the rest is NaN."""

    theta: Array
    value: float
    gradient: Array
    curvature: Array  # a positive semidefinite stand-in for the Hessian
    residuals: Tensor  # (2, N) ξ and u, at the best linear parameters
    terms: Terms

    @property
    def feasible(self) -> bool:
        return bool(np.isfinite(self.value))


class Objective(ABC):
    """A criterion on each sample of a panel, with the linear parameters concentrated out."""

    jacobian = False  # whether it needs log |J|
    floors_costs = False  # whether, under log costs, it raises costs to a floor

    def __init__(self, panel: Panel) -> None:
        self.panel = panel
        self.cost_floor = 0.001 * price_units(panel) if self.floors_costs else None

    def on(self, panel: Panel) -> Self:
        """The same criterion on a panel that differs only in its consumers."""
        other = copy(self)
        other.panel = panel
        # They are the same, and with many dummies they are slow to compute.
        panel.bases, panel.regressors = self.panel.bases, self.panel.regressors
        return other

    @abstractmethod
    def assess(self, samples: Tensor, terms: Terms) -> tuple[Tensor, Tensor, Tensor, Tensor]:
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
        parameters = torch.tensor(theta)
        guess = None if near is None else torch.stack(list(map(_predict, near, parameters)))
        terms = evaluate(
            self.panel,
            index,
            parameters,
            guess,
            invert=invert,
            jacobian=self.jacobian,
            cost_floor=self.cost_floor,
        )
        return self._points(index, theta, terms)

    def _points(self, samples: Tensor, theta: Array, terms: Terms) -> list[Point]:
        count, size = theta.shape
        total = terms.outcomes.sum((1, 2)) + terms.derivatives.sum((1, 2, 3))
        usable = terms.inverted.all(1) & total.isfinite()
        shapes = [(), (size,), (size, size), terms.outcomes.shape[1:]]
        results = [total.new_full((count, *shape), torch.nan) for shape in shapes]
        if usable.any():
            parts = self.assess(samples[usable], terms[usable])
            for result, part in zip(results, parts, strict=True):
                result[usable] = part
        values, gradients, curvatures = (result.numpy() for result in results[:3])
        values[~np.isfinite(values + gradients.sum(1) + curvatures.sum((1, 2)))] = np.inf
        return [
            Point(theta[s], float(values[s]), gradients[s], curvatures[s], results[3][s], terms[s])
            for s in range(count)
        ]

    def linear_parameters(self, sample: int, point: Point) -> Array:
        """(β, γ) at a point."""
        fitted = point.terms.outcomes - point.residuals
        on_bases = [y @ basis[sample] for y, basis in zip(fitted, self.panel.bases, strict=True)]
        return (self.panel.from_bases(sample) @ torch.cat(on_bases)).numpy()


def price_units(panel: Panel) -> Tensor:
    """For each sample, the power of ten that puts its median price between 1 and 10.

    Conventions that are stated in money are applied in this unit. They then hold as stated when
    prices are of order one, and give the same fit whether prices are in dollars or thousands.
    """
    medians = np.array([np.median(np.abs(sample.prices)) or 1.0 for sample in panel.samples])
    return torch.tensor(10.0 ** np.floor(np.log10(medians) + 1e-12))


def _predict(point: Point, theta: Tensor) -> Tensor:
    change = theta - torch.from_numpy(point.theta)
    return torch.addmv(point.terms.outcomes[0], point.terms.derivatives[0], change)
