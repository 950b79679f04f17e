"""Derivatives in θ of what the data imply, by the implicit function theorem.

Shares and prices are held at their observed values, so δ and the markups move with θ. First
derivatives are closed forms, because a search spends its time in them and they cost half of what
automatic differentiation does. Second derivatives come from `differentiable_delta`.
"""

import torch
from torch import Tensor

from blpmle.core.demand import Demand, taste_derivatives
from blpmle.core.linalg import times
from blpmle.core.markets import Markets
from blpmle.core.supply import Supply


class Change:
    """How demand moves with θ_k at fixed shares:

        dV_ji = dδ_j + x_jk ν_ik,    dP = P ∘ (dV − V̄),    V̄_i = Σ_j P_ji dV_ji

    and dδ = −S_δ⁻¹ ∂s/∂θ_k is what keeps (dP) w at zero.
    """

    def __init__(self, demand: Demand) -> None:
        markets, p = demand.markets, demand.probabilities
        self.tastes = taste_derivatives(markets, demand.theta)  # ν, (B, K, I)
        self.slopes = markets.on_price[:, None] * self.tastes  # da, (B, K, I)
        direct = self.tastes * torch.bmm(markets.characteristics.mT, p)
        own, common = _averages(p, markets.weights, self.tastes, direct)
        self.delta = demand.by_delta.solve(common - markets.characteristics * own)  # (B, J, K)
        self.mean = torch.baddbmm(direct, self.delta.mT, p)  # V̄, (B, K, I)


def markup_derivative(supply: Supply, change: Change) -> Tensor:
    """dη/dθ, as (B, J, K).

    The first-order conditions are s + (P ∘ (η − M)) (w a) = 0. Their change at a fixed η has a
    part from a and the leading P, and a part from the P inside M = O diag(η) P.
    """
    demand, markets, eta = supply.demand, supply.markets, supply.markups[..., None]
    p, x, a = demand.probabilities, markets.characteristics, demand.slopes[:, None]
    nu, d_delta, mean_change = change.tastes, change.delta, change.mean

    net = (eta * p).sub_(supply.recaptured)
    common, own = _averages(net, markets.weights, change.slopes - a * mean_change, a * nu)
    leading = common + x * own - d_delta * demand.shares[..., None]

    # (O ∘ ⟨P, P⟩_{w a}) = diag(P (w a)) − O ∘ S_p, which is already known.
    moved = eta * d_delta
    through_delta = demand.own_slopes[..., None] * moved - supply.owned_slopes.matrix @ moved
    through_tastes = _owned_overlap(markets, p, eta * x, markets.weights[:, None] * a * nu)
    (through_mean,) = _averages(supply.recaptured, markets.weights, a * mean_change)
    return supply.owned_slopes.solve(through_delta + through_tastes - through_mean - leading)


def log_jacobian_derivative(supply: Supply, change: Change, d_markups: Tensor) -> Tensor:
    """d log |J| / dθ, as (B, K), from d log |A| = ⟨A⁻ᵀ, dA⟩.

    With Z = F_p⁻ᵀ and U = O ∘ ((O ∘ S_p)⁻ᵀ − Z) − Z,

        d log |J| = ⟨S_δ⁻¹, dS_δ⟩ + ⟨U, dS_p⟩ − ⟨Z, dΞ⟩

    Each `by_…` below is the derivative of this in one of P, a and η, with the others fixed.
    """
    demand, markets, eta = supply.demand, supply.markets, supply.markups
    p, w, a, v = demand.probabilities, markets.weights, demand.slopes, supply.bend_weights
    z = supply.conditions_by_price.transposed_inverse()
    u = markets.ownership * (supply.owned_slopes.transposed_inverse() - z) - z
    z_own, u_own = (matrix.diagonal(dim1=1, dim2=2) for matrix in (z, u))

    # Ξ is linear in P ∘ M, with coefficient v ∘ outer; M's own P and η are reached through O'.
    outer = torch.baddbmm(z_own[..., None], z, p, alpha=-2)
    inner = torch.bmm(markets.firms, torch.bmm(markets.stakes.mT, outer * p)).mul_(p)
    zg = z * supply.bend_overlap
    by_markups = times(inner, v) - z_own * times(p, v) + zg.sum(2) + (zg * markets.ownership).sum(1)

    # The three matrices' parts of P ∘ ∂/∂P, each before its weights w, w a and w a².
    h = z * supply.paired_markups
    from_delta = torch.bmm(demand.by_delta.transposed_inverse(), p).mul_(p)
    from_price = torch.bmm(u + u.mT, p).mul_(p)
    from_bend = torch.bmm(h + h.mT, p).mul_(p)
    outer.mul_(supply.recaptured)
    linear = torch.stack([u_own, z_own * eta], 1)
    own_price, own_bend = torch.bmm(linear, p).unbind(1)
    by_slopes = w * (own_price - from_price.sum(1) / 2) + w * a * (
        from_bend.sum(1) + 2 * (outer.sum(1) - own_bend)
    )
    rest = torch.bmm(linear.mT, torch.stack([w * a, -v], 1))
    rest.addcmul_(torch.bmm(z.mT, supply.recaptured), v[:, None], value=-2)
    from_bend.add_(outer).addcmul_(inner, eta[..., None]).mul_(v[:, None]).addcmul_(rest, p)
    by_log_p = from_bend.addcmul_(from_price, (w * a)[:, None], value=-1)
    by_log_p.addcmul_(from_delta, w[:, None], value=-2)

    through_agents = (
        torch.bmm(markets.characteristics.mT, by_log_p) * change.tastes
        - by_log_p.sum(1, keepdim=True) * change.mean
        + by_slopes[:, None] * change.slopes
    )
    through_products = (
        by_log_p.sum(2, keepdim=True) * change.delta + by_markups[..., None] * d_markups
    )
    return through_agents.sum(2) + through_products.sum(1)


def differentiable_delta(markets: Markets, theta: Tensor, delta: Tensor) -> Tensor:
    """The solution δ as a function of θ, whose first and second derivatives are exact.

    The tangent is right to first order. One Newton step from it, with S_δ held at the solution,
    gains an order; no iteration of the solver is recorded.
    """
    with torch.no_grad():
        solution = Demand(markets, theta.detach(), delta)
        d_delta = Change(solution).delta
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
