"""Alternating least squares, with which a subclass of `Likelihood` changes its step for β and γ."""

from collections.abc import Callable

import torch
from torch import Tensor

from blpmle.core.linalg import times

TOLERANCE = 1e-12  # on the change in a residual vector, relative to its length
SWEEPS = 5_000

# From one equation's OLS residuals, its basis, and the other's residuals, to its new residuals.
Step = Callable[[Tensor, Tensor, Tensor], Tensor]


def minimising_step(ols: Tensor, basis: Tensor, other: Tensor) -> Tensor:
    """The ξ that minimises ξ'ξ u'u − (ξ'u)² for a given u, and likewise with the roles swapped.

    β solves (X'X u'u − X'u u'X) β = X'δ u'u − X'u u'δ. With e the OLS residuals and û the
    projection of u on X, the Sherman-Morrison formula gives ξ = e + û u'e / (u'u − û'û).
    """
    projected = project(basis, other)
    return ols + projected * (dot(other, ols) / dot(other, other - projected))


def alternate(outcomes: Tensor, bases: tuple[Tensor, Tensor], step: Step) -> Tensor:
    """The residuals (S, 2, N) at which `step` rests, starting from OLS; NaN if it never does.

    outcomes: δ and g(c), (S, 2, N). bases: orthonormal bases of X and W, (S, N, ·).
    """
    demand, cost = (y - project(q, y) for y, q in zip(outcomes.unbind(1), bases, strict=True))
    limit = TOLERANCE**2 * dot(cost, cost).detach()
    u = cost
    for _ in range(SWEEPS):
        xi = step(demand, bases[0], u)
        previous, u = u, step(cost, bases[1], xi)
        change = (u - previous).detach()
        moving = dot(change, change) > limit
        if not moving.any():
            break
    return torch.stack([step(demand, bases[0], u), u], 1).masked_fill(moving[..., None], torch.nan)


def project(basis: Tensor, values: Tensor) -> Tensor:
    return times(basis, times(basis.mT, values))


def dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(1, keepdim=True)
