"""Concentrating out the linear parameters: what β, γ and the effects leave of δ and of costs.

The two equations are δ = Xβ + ξ and g(c) = Wγ + u, where g is the identity or the logarithm. Their
left-hand sides are called the outcomes. X and W together have P columns.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from blpmle.core.als import SWEEPS, TOLERANCE
from blpmle.core.arrays import Array
from blpmle.core.layout.batch import Batch, of_samples


class Projection:
    """Orthonormal bases of each sample's X and W, after their effects have been absorbed.

    Args:
        batch: the samples.

    Attributes:
        effects: for each sample, the effects of demand and of costs.
        counts: each sample's number of rows.
        widths: the numbers of columns of X and of W.
        bases: the basis of X and that of W, with shapes (R, N, ·).
        joint_basis: the two side by side, with shape (R, N, P).
        equation_masks: one where a column of the joint basis belongs to an equation, as (P, 2).
    """

    def __init__(self, batch: Batch) -> None:
        self.effects = [sample.effects for sample in batch.samples]
        self._has_effects = any(demand or cost for demand, cost in self.effects)
        self.counts = batch.counts.numpy()

        absorbed = [sample.absorbed(sample.demand, sample.cost) for sample in batch.samples]
        demand = torch.linalg.qr(batch.by_row([demand for demand, _ in absorbed]))
        cost = torch.linalg.qr(batch.by_row([cost for _, cost in absorbed]))
        self._triangles = demand.R, cost.R
        self.widths = [demand.Q.shape[2], cost.Q.shape[2]]
        self.joint_basis = torch.cat([demand.Q, cost.Q], 2)
        demand_basis, cost_basis = self.joint_basis.split(self.widths, 2)
        self.bases = demand_basis, cost_basis
        identity = torch.eye(2, dtype=torch.float64)
        self.equation_masks = identity.repeat_interleave(torch.tensor(self.widths), 0)

    @cached_property
    def basis_products(self) -> Array:
        """The inner products of the joint basis's columns, with shape (R, P, P)."""
        return (self.joint_basis.mT @ self.joint_basis).numpy()

    @cached_property
    def inverses(self) -> list[Tensor]:
        """For each equation and sample, the inverse of the triangle in regressors = basis × R."""
        return [
            torch.stack([torch.linalg.inv(triangle) for triangle in by_sample])
            for by_sample in self._triangles
        ]

    def to_coefficients(self, sample: int) -> Tensor:
        """Return the matrix that turns coefficients on a sample's joint basis into (β, γ)."""
        return self._joint_inverses[sample]

    @cached_property
    def _joint_inverses(self) -> list[Tensor]:
        return [torch.block_diag(demand, cost) for demand, cost in zip(*self.inverses, strict=True)]

    def coefficients(self, sample: int, fitted: Tensor) -> Array:
        """Return a sample's (β, γ), from both equations' fitted values, with shape (2, N)."""
        products = (fitted @ self.joint_basis[sample]).T
        on_basis = (products * self.equation_masks).sum(1)
        return (self.to_coefficients(sample) @ on_basis).numpy()

    def absorb(self, samples: Tensor, values: Tensor) -> Tensor:
        """Absorb each equation's effects from its values.

        Args:
            samples: the sample that each point belongs to, with shape (S,).
            values: by point, equation and row, with shape (S, 2, N, …).

        Returns:
            The residuals, with the same shape.
        """
        if not self._has_effects:
            return values
        residuals = values.clone()
        for point, sample in enumerate(samples.tolist()):
            rows = slice(self.counts[sample])
            by_equation = zip(self.effects[sample], residuals[point].numpy(), strict=True)
            for effects, equation in by_equation:
                equation[rows] = effects.absorb(equation[rows])
        return residuals

    def least_squares(self, samples: Tensor, outcomes: Tensor) -> Tensor:
        """Return each equation's own OLS residuals. They and `outcomes` have shape (S, 2, N)."""
        basis = of_samples(self.joint_basis, samples)
        outcomes = self.absorb(samples, outcomes)
        coefficients = outcomes @ basis * self.equation_masks.T
        return outcomes - coefficients @ basis.mT

    def residuals(self, samples: Tensor, outcomes: Tensor) -> Tensor:
        """Find the shocks (ξ, u) whose covariance matrix Σ has the smallest determinant.

        These are the residuals of seemingly unrelated regressions by maximum likelihood. The method
        alternates between the equations, as `als.minimising_step` does. It works on the P
        coefficients by which the residuals differ from those of OLS, and not on the N rows.

        Args:
            samples: the sample that each point belongs to, with shape (S,).
            outcomes: δ and g(c), with shape (S, 2, N).

        Returns:
            ξ and u, with shape (S, 2, N). They are NaN at a point where the iteration never rests.
        """
        basis = of_samples(self.joint_basis, samples)
        ols = self.least_squares(samples, outcomes)
        squares = (ols @ ols.mT).numpy()
        on_basis = (ols @ basis).numpy()
        demand = slice(self.widths[0])
        cost = slice(self.widths[0], None)
        basis_products = self.basis_products[samples.numpy(), demand, cost]

        demand_regression = _ConditionalRegression(
            other_on_own_basis=on_basis[:, 1, None, demand],
            own_on_other_basis=on_basis[:, 0, cost, None],
            basis_products=basis_products.transpose(0, 2, 1),
            cross_product=squares[:, :1, 1:],
            other_square=squares[:, 1:, 1:],
        )
        cost_regression = _ConditionalRegression(
            other_on_own_basis=on_basis[:, 0, None, cost],
            own_on_other_basis=on_basis[:, 1, demand, None],
            basis_products=basis_products,
            cross_product=squares[:, :1, 1:],
            other_square=squares[:, :1, :1],
        )

        cost_shift = np.zeros_like(on_basis[:, :1, cost])
        squared_tolerance = TOLERANCE**2 * squares[:, 1:, 1:]
        with np.errstate(all="ignore"):
            for _ in range(SWEEPS):
                previous = cost_shift
                cost_shift = cost_regression.shift(demand_regression.shift(cost_shift))
                is_moving = _squared_norms(cost_shift - previous) > squared_tolerance
                if not is_moving.any():
                    break
            demand_shift = demand_regression.shift(cost_shift)
        shifts = np.where(is_moving, np.nan, np.concatenate([demand_shift, cost_shift], 2))
        return ols + (torch.from_numpy(shifts) * self.equation_masks.T) @ basis.mT


class _ConditionalRegression(NamedTuple):
    """One equation's regression on its own regressors and on the other equation's shock.

    Each shock is written as e + Q a, with e its OLS residual, Q its basis and a its shift. The
    fields are all the inner products that the regression needs, for each of S points.
    """

    other_on_own_basis: Array  # e_other' Q_own
    own_on_other_basis: Array  # Q_other' e_own
    basis_products: Array  # Q_other' Q_own
    cross_product: Array  # e_own' e_other
    other_square: Array  # e_other' e_other

    def shift(self, other_shift: Array) -> Array:
        """Return the shift that minimises |Σ| given the other equation's, as (S, 1, ·)."""
        # The other shock's coordinates on this basis, and the square of what that leaves of it.
        projected = self.other_on_own_basis + other_shift @ self.basis_products
        unexplained = self.other_square + _squared_norms(other_shift) - _squared_norms(projected)
        slope = (self.cross_product + other_shift @ self.own_on_other_basis) / unexplained
        return projected * slope


def _squared_norms(rows: Array) -> Array:
    return rows @ rows.transpose(0, 2, 1)
