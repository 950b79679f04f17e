"""Derivatives in θ of what the data imply, by the implicit function theorem.

Shares and prices are held at their observed values, so δ and the markups move with θ.
"""

import torch
from torch import Tensor

from blpmle.core.demand import Demand, taste_derivatives
from blpmle.core.markets import Markets
from blpmle.core.supply import Supply


@torch.no_grad()
def delta_derivative(demand: Demand) -> tuple[Tensor, Tensor]:
    """dδ/dθ = −S_δ⁻¹ ∂s/∂θ, (B, J, K); and v̄ = Σ_j P_ji dV_ji/dθ, (B, K, I).

    With ν the derivative of tastes, dV_ji/dθ_k = dδ_j/dθ_k + x_jk ν_ik, and dP = P ∘ (dV − v̄).
    """
    markets, p = demand.markets, demand.probabilities
    x, nu = markets.characteristics, taste_derivatives(markets, demand.theta)
    direct = nu * torch.bmm(x.mT, p)
    own, common = _averages(p, markets.weights, nu, direct)
    d_delta = demand.by_delta.solve(common - x * own)
    return d_delta, torch.baddbmm(direct, d_delta.mT, p)


@torch.no_grad()
def markup_derivative(supply: Supply, d_delta: Tensor, mean_change: Tensor) -> Tensor:
    """dη/dθ, (B, J, K), from the two results of `delta_derivative`.

    The first-order conditions are s + (P ∘ (η − M)) (w a) = 0. Their change at a fixed η has a
    part from a and the leading P, and a part from the P inside M = O diag(η) P.
    """
    demand, markets, eta = supply.demand, supply.markets, supply.markups[..., None]
    p, x, a = demand.probabilities, markets.characteristics, demand.slopes[:, None]
    nu = taste_derivatives(markets, demand.theta)
    d_slopes = markets.on_price[:, None] * nu

    net = eta * p - supply.recaptured
    common, own = _averages(net, markets.weights, d_slopes - a * mean_change, a * nu)
    leading = common + x * own - d_delta * demand.shares[..., None]

    # (O ∘ ⟨P, P⟩_{w a}) = diag(P (w a)) − O ∘ S_p, which is already known.
    moved = eta * d_delta
    through_delta = demand.own_slopes[..., None] * moved - supply.owned_slopes.matrix @ moved
    through_tastes = _owned_overlap(markets, p, eta * x, markets.weights[:, None] * a * nu)
    (through_mean,) = _averages(supply.recaptured, markets.weights, a * mean_change)
    return supply.owned_slopes.solve(through_delta + through_tastes - through_mean - leading)


def differentiable_delta(markets: Markets, theta: Tensor, delta: Tensor) -> Tensor:
    """The solution δ as a function of θ, whose first and second derivatives are exact.

    The tangent is right to first order. One Newton step from it, with S_δ held at the solution,
    gains an order; no iteration of the solver is recorded.
    """
    with torch.no_grad():
        solution = Demand(markets, theta.detach(), delta)
        d_delta, _ = delta_derivative(solution)
    tangent = delta + (d_delta * (theta - theta.detach())[:, None]).sum(2)
    shares = Demand(markets, theta, tangent).shares
    return tangent - solution.by_delta.solve(shares - shares.detach())


def _averages(rows: Tensor, weights: Tensor, *values: Tensor) -> tuple[Tensor, ...]:
    """rows (w ∘ value_k) for each value of shape (B, K, I), in one pass; each is (B, J, K)."""
    product = torch.bmm(torch.cat(values, 1) * weights[:, None], rows.mT)
    return product.mT.chunk(len(values), 2)


def _owned_overlap(markets: Markets, p: Tensor, y: Tensor, v: Tensor) -> Tensor:
    """(O ∘ ⟨P, P⟩_{v_k}) y_k for each k, summed firm by firm so that no J × J array is formed."""
    firms, terms = markets.firms.shape[2], y.shape[2]
    by_firm = torch.bmm((y.mT[:, :, None] * markets.firms.mT[:, None]).flatten(1, 2), p)
    by_firm.unflatten(1, (terms, firms)).mul_(v[:, :, None])
    overlap = torch.bmm(by_firm, p.mT).unflatten(1, (terms, firms))
    return (overlap * markets.stakes.mT[:, None]).sum(2).mT
