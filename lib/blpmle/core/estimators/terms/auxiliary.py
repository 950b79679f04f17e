"""Moments from data other than the products, whose errors are independent of the shocks.

Let m(θ) be the model's M values less the observed ones, and V = L L' the covariance of the
observed ones. The standardised errors are r = L⁻¹ m. GMM adds r'r to its criterion. The likelihood
adds their negative normal log density, r'r / 2 + log |L| + (M / 2) log 2π.
"""

from abc import abstractmethod
from contextlib import suppress
from copy import copy
from typing import NamedTuple, Self

import numpy as np
from numpy.linalg import LinAlgError
from torch import Tensor

from blpmle.core.layout import Array, Batch
from blpmle.core.market.implied import Implied
from blpmle.core.search.objective import Objective, Point
from blpmle.core.search.term import Contribution, Term


class AuxiliaryMoments(Term):
    """A set of auxiliary moments. A subclass defines `errors`, and needs nothing else.

    The search, the covariances, the influence of rows and Hausman's test then all count it. A
    subclass whose covariance depends on θ also defines `covariance`, and sets
    `has_estimated_weights`. One that every fit should look for defines `of`, and is listed in
    `AUXILIARY_TERMS`.

    Args:
        covariance: the first value of V, with shape (M, M).

    Attributes:
        inverse_root: L⁻¹, for the V in use.
    """

    def __init__(self, covariance: Array) -> None:
        self.inverse_root = np.linalg.inv(np.linalg.cholesky(covariance))

    def __len__(self) -> int:
        return len(self.inverse_root)

    @classmethod
    def of(cls, batch: Batch) -> Self | None:
        """Give the term for a batch, or None if the batch has no data for it."""
        return None

    @abstractmethod
    def errors(self, theta: Array, implied: Implied) -> Array:
        """Give m, the model's values less the observed ones.

        Args:
            theta: shape (…, K). The leading axis is S, or is absent for a single point.
            implied: what the markets imply at θ, with the same leading axis.

        Returns:
            Each error followed by its derivatives in θ, with shape (…, M, 1 + K).
        """

    def covariance(self, objective: Objective, point: Point) -> Array:
        """Give V as the model implies it at a feasible point. By default it is the V in use."""
        root = np.linalg.inv(self.inverse_root)
        return root @ root.T

    def assess(
        self, objective: Objective, samples: Tensor, theta: Array, implied: Implied
    ) -> Contribution:
        """Give the weighted r'r, its gradient and its Gauss-Newton curvature."""
        with np.errstate(all="ignore"):
            standardised = self.inverse_root @ self.errors(theta, implied)
            products = objective.chi_square_weight * (standardised.swapaxes(1, 2) @ standardised)
            value = products[:, 0, 0]
            if objective.is_log_density:
                value = value + np.log(np.sqrt(2 * np.pi) / np.diag(self.inverse_root)).sum()
            return Contribution(value, 2 * products[:, 0, 1:], 2 * products[:, 1:, 1:])

    def covariance_root(self, objective: Objective, point: Point) -> np.ndarray:
        """Give L at a point, or the L in use if the model there leaves some moment no variance."""
        if point.feasible:
            with suppress(LinAlgError), np.errstate(all="ignore"):
                root = np.linalg.cholesky(self.covariance(objective, point))
                if np.isfinite(root).all():
                    return root
        return np.linalg.inv(self.inverse_root)

    def reweighted(self, objective: Objective, point: Point) -> Self:
        """Give the same moments, standardised by their covariance at a point."""
        other = copy(self)
        other.inverse_root = np.linalg.inv(self.covariance_root(objective, point))
        return other


class LinearisedAuxiliary(NamedTuple):
    """All of a criterion's auxiliary moments near a point, as r + R Δ for a step Δ.

    On the scale of a log likelihood, their gradient is R'r and their curvature is R'R. If their
    weights are efficient then R'R is also the variance of that gradient.

    Attributes:
        errors: r, with shape (M,). M is zero if the criterion has no auxiliary moments.
        slopes: R, with shape (M, P).
    """

    errors: Array
    slopes: Array


def auxiliary_in(objective: Objective) -> list[AuxiliaryMoments]:
    """Give the auxiliary moments among a criterion's terms."""
    return [term for term in objective.terms if isinstance(term, AuxiliaryMoments)]


def linearise_auxiliary(objective: Objective, point: Point, size: int) -> LinearisedAuxiliary:
    """Stack the standardised errors of all auxiliary moments, and their slopes.

    Args:
        objective: the criterion.
        point: where the moments are taken.
        size: P. The slopes are in θ, and then in P − K parameters that do not move the moments.
    """
    stacked = np.zeros((0, 1 + len(point.theta)))
    for term in auxiliary_in(objective):
        stacked = np.vstack([stacked, term.inverse_root @ term.errors(point.theta, point.implied)])
    slopes = np.zeros((len(stacked), size))
    slopes[:, : len(point.theta)] = stacked[:, 1:]
    return LinearisedAuxiliary(stacked[:, 0], slopes)


def auxiliary_error_root(objective: Objective, point: Point) -> Array:
    """Give a root of the covariance of r at a point, with shape (M, M).

    It is the identity if the weights in use were estimated at that point.
    """
    terms = auxiliary_in(objective)
    size = sum(map(len, terms))
    root = np.zeros((size, size))
    start = 0
    for term in terms:
        block = slice(start, start + len(term))
        root[block, block] = term.inverse_root @ term.covariance_root(objective, point)
        start = block.stop
    return root


def weight_change(before: Objective, after: Objective) -> float:
    """Give the largest relative change in the weights of a criterion's auxiliary moments."""
    largest = 0.0
    for old, new in zip(auxiliary_in(before), auxiliary_in(after), strict=True):
        ratio = new.inverse_root @ np.linalg.inv(old.inverse_root)
        largest = max(largest, float(np.abs(ratio - np.eye(len(ratio))).max()))
    return largest
