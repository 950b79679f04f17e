"""The interface of one term in a criterion.

A criterion is a sum of terms. The likelihood's are the shocks' density, the Jacobian and, under log
costs, Σ log c. GMM's is the quadratic form in its moments. Either may add auxiliary moments, such
as a survey's. The terms themselves are in `core.estimators.terms`.

Shapes use S for the points that are evaluated together, N for rows and K for the length of θ.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from blpmle.core.distributions.distribution import Shocks
from blpmle.core.layout import Array
from blpmle.core.market.implied import Implied

if TYPE_CHECKING:
    from blpmle.core.search.objective import Objective, Point


class Contribution(NamedTuple):
    """What one term adds to a criterion at S points.

    Attributes:
        value: shape (S,).
        gradient: in θ, with shape (S, K).
        curvature: a positive semidefinite approximation to the Hessian, with shape (S, K, K).
        shocks: those at each point. Only a criterion's first term gives them.
    """

    value: Array
    gradient: Array
    curvature: Array | float = 0.0
    shocks: Sequence[Shocks] = ()


class Term(ABC):
    """One term of a criterion that is minimised over θ.

    A criterion's first term concentrates out β and γ, and so finds the shocks. The later terms
    depend on θ alone. A term is never changed once it is made, so copies of an objective share it.

    When demographics shift the price coefficient, the search measures α from the average consumer
    (see `centring`). The implied quantities and the rest of θ are unaffected, but a term that
    reads α from θ sees the centred value.
    """

    # Whether `reweighted` gives another term, because the weights depend on the estimate.
    has_estimated_weights = False

    # Whether the term is unchanged when α moves and δ offsets it, as choice probabilities are.
    # GMM concentrates α out with β only if all its later terms say so.
    ignores_linear_price = False

    @abstractmethod
    def assess(
        self, objective: "Objective", samples: Tensor, theta: Array, implied: Implied
    ) -> Contribution:
        """Give the term's value, gradient and curvature at S points.

        Args:
            objective: the criterion that the term belongs to.
            samples: the sample of the batch that each point belongs to, with shape (S,).
            theta: shape (S, K).
            implied: what the markets imply at each point, with derivatives in θ.
        """

    def assess_point(self, objective: "Objective", sample: int, point: "Point") -> Contribution:
        """Call `assess` at one point that has been evaluated, so that S is one."""
        stacked: dict[str, Any] = {
            name: field[None]
            for name, field in vars(point.implied).items()
            if isinstance(field, Tensor)
        }
        implied = replace(point.implied, **stacked)
        return self.assess(objective, torch.tensor([sample]), point.theta[None], implied)

    def values_by_row(self, objective: "Objective", sample: int, point: "Point") -> Array:
        """Split the term's value among a sample's rows, by default evenly. The shape is (N,)."""
        row_count = len(objective.batch.samples[sample].market)
        (value,) = self.assess_point(objective, sample, point).value
        return np.full(row_count, value / row_count)

    def scores(self, objective: "Objective", sample: int, point: "Point") -> Array:
        """Split the term's gradient in θ among a sample's rows.

        Returns:
            The scores, with shape (N, K). They are zero for a term that does not vary with the
            rows' shocks, which is the default.
        """
        return np.zeros((len(objective.batch.samples[sample].market), len(point.theta)))

    def exact_scores(
        self, objective: "Objective", sample: int, point: "Point", approximate: bool
    ) -> Array:
        """Give the scores for clusters that cut across markets.

        A term that belongs to whole markets splits each market's score evenly in `scores`. Here it
        must split that score so that each row's total, over all terms, has a mean of zero.

        Args:
            objective: the criterion that the term belongs to.
            sample: the sample's position in the batch.
            point: where the scores are taken.
            approximate: whether two or three digits are enough.

        Returns:
            The scores, with shape (N, K).
        """
        return self.scores(objective, sample, point)

    def reweighted(self, objective: "Objective", point: "Point") -> Self:
        """Give the same term with the weights that are efficient at a point."""
        return self
