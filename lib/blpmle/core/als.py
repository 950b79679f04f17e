"""Alternating least squares, with which a subclass of `Likelihood` changes its step for β and γ.

The likelihood chooses β and γ to minimise |Σ|, which is proportional to ξ'ξ u'u − (ξ'u)². That is
quadratic in β for a given u, and in γ for a given ξ, so the two are updated in turn.

Shapes use S for the points that are evaluated together, and N for rows.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from blpmle.core.linalg import times

# The iteration stops when a sweep changes u by less than this fraction of its first length.
TOLERANCE = 1e-12

# The most sweeps, each of which updates both equations.
SWEEPS = 5_000

# A step takes one equation's least squares residuals, the basis of its regressors, and the other
# equation's current residuals. It gives the first equation's next residuals.
Step = Callable[[Tensor, Tensor, Tensor], Tensor]


def minimising_step(ols: Tensor, basis: Tensor, other: Tensor) -> Tensor:
    """Give the ξ that minimises ξ'ξ u'u − (ξ'u)² for a given u, or the same with roles swapped.

    β solves (X'X u'u − X'u u'X) β = X'δ u'u − X'u u'δ. With û the projection of u on X, the
    Sherman-Morrison formula gives ξ = e + û u'e / (u'u − û'û).

    Args:
        ols: e, this equation's least squares residuals, with shape (S, N).
        basis: an orthonormal basis of its regressors X, with shape (S, N, ·).
        other: u, the other equation's residuals, with shape (S, N).

    Returns:
        ξ, with shape (S, N).
    """
    projected = project(basis, other)
    return ols + projected * (dot(other, ols) / dot(other, other - projected))


def alternate(outcomes: Tensor, bases: tuple[Tensor, Tensor], step: Step) -> Tensor:
    """Apply a step to each equation in turn, from least squares, until the residuals settle.

    Args:
        outcomes: δ and the cost or its log, with shape (S, 2, N).
        bases: orthonormal bases of the demand and cost regressors, with shapes (S, N, ·).
        step: the update of one equation, such as `minimising_step`.

    Returns:
        ξ and u, with shape (S, 2, N). They are NaN at a point where they never settle.
    """
    demand_basis, cost_basis = bases
    delta, cost = outcomes.unbind(1)
    demand_ols = delta - project(demand_basis, delta)
    cost_ols = cost - project(cost_basis, cost)
    limit = TOLERANCE**2 * dot(cost_ols, cost_ols).detach()

    u = cost_ols
    for _ in range(SWEEPS):
        previous_u = u
        xi = step(demand_ols, demand_basis, u)
        u = step(cost_ols, cost_basis, xi)
        change = (u - previous_u).detach()
        unsettled = dot(change, change) > limit
        if not unsettled.any():
            break
    xi = step(demand_ols, demand_basis, u)
    return torch.stack([xi, u], 1).masked_fill(unsettled[..., None], torch.nan)


def project(basis: Tensor, values: Tensor) -> Tensor:
    """Give Q Q'y, for orthonormal bases Q with shape (S, N, ·) and vectors y with shape (S, N)."""
    return times(basis, times(basis.mT, values))


def dot(left: Tensor, right: Tensor) -> Tensor:
    """Give the inner products of two sets of vectors with shape (S, N), as (S, 1)."""
    return (left * right).sum(1, keepdim=True)
