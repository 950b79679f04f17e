"""The likelihood's terms that turn a density of shocks into a density of shares and prices."""

from typing import TYPE_CHECKING, cast

import numpy as np
import torch
from torch import Tensor

from blpmle.core.layout import Array
from blpmle.core.market import feedback
from blpmle.core.market.costs import cost_function
from blpmle.core.market.implied import Implied
from blpmle.core.search.objective import Objective, Point
from blpmle.core.search.starts import natural_units
from blpmle.core.search.term import Contribution, Term

if TYPE_CHECKING:
    from blpmle.core.estimators.likelihood import Likelihood


class LogJacobian(Term):
    """Σ_t log |J_t|, where J_t is the derivative of market t's shares and prices in δ and c."""

    def assess(
        self, objective: Objective, samples: Tensor, theta: Array, implied: Implied
    ) -> Contribution:
        """Sum log |J_t| and its gradient over markets."""
        total = implied.jacobians.sum(1).numpy()
        return Contribution(total[:, 0], total[:, 1:])

    def values_by_row(self, objective: Objective, sample: int, point: Point) -> Array:
        """Split each market's log |J_t| evenly among its rows."""
        market = objective.batch.samples[sample].market
        return point.implied.log_jacobians.numpy()[market] / np.bincount(market)[market]

    def scores(self, objective: Objective, sample: int, point: Point) -> Array:
        """Split each market's gradient evenly among its rows."""
        market = objective.batch.samples[sample].market
        return point.implied.d_log_jacobians.numpy()[market] / np.bincount(market)[market, None]

    def exact_scores(
        self, objective: Objective, sample: int, point: Point, approximate: bool
    ) -> Array:
        """Give each row its own diagonal entries of −A, the matrix of `market.feedback`.

        The batch must have one sample.
        """
        data = objective.batch.samples[sample]
        scores = -feedback.by_row(
            objective.batch,
            point.theta,
            point.implied,
            natural_units(data),
            point.shocks.projector,
            approximate,
        )
        # A is defined for g(c), so its trace includes the gradient of Σ log dc/dg.
        cost_jacobian = cost_function(data.form).log_jacobian(point.implied.cost_index)
        return scores - cost_jacobian[:, 1:].numpy()


class CostJacobian(Term):
    """Σ_j log dc_j/dg, which turns a density of g(c) into one of c. Under log costs it is Σ log c.

    A row whose cost shock is fitted exactly by its own effect has no density, and is left out.
    """

    def assess(
        self, objective: Objective, samples: Tensor, theta: Array, implied: Implied
    ) -> Contribution:
        """Sum log dc/dg and its gradient over rows."""
        total = self._by_row(objective, implied).sum(1).numpy()
        return Contribution(total[:, 0], total[:, 1:])

    def values_by_row(self, objective: Objective, sample: int, point: Point) -> Array:
        """Give each row's log dc/dg."""
        row_count = len(objective.batch.samples[sample].market)
        return self._by_row(objective, point.implied)[:row_count, 0].numpy()

    def scores(self, objective: Objective, sample: int, point: Point) -> Array:
        """Give each row's derivative of log dc/dg."""
        row_count = len(objective.batch.samples[sample].market)
        return self._by_row(objective, point.implied)[:row_count, 1:].numpy()

    @staticmethod
    def _by_row(objective: Objective, implied: Implied) -> Tensor:
        """Give log dc/dg and its derivatives, with shape (…, N, 1 + K)."""
        has_density = torch.from_numpy(cast("Likelihood", objective).distribution.has_cost_density)
        by_row = cost_function(objective.batch.form).log_jacobian(implied.cost_index)
        return by_row * has_density[:, None]
