"""What observed shares and prices imply at θ under logit demand: the fast route of `automatic`.

A search spends its time here. So whatever the ownership matrix masks is left to the loops of
`firms`, and arrays of size J × I are changed in place. With ν the derivatives of the tastes,

    dV_ji = dδ_j + x_jk ν_ki,    dP = P ∘ (dV − V̄),    V̄_i = Σ_j P_ji dV_ji

and dδ = −S_δ⁻¹ ∂s/∂θ_k is what keeps the shares P w at their observed values.
"""

import torch
from torch import Tensor

from blpmle.core.layout import OUTPUT, Markets
from blpmle.core.linalg import Definite, diagonal, invert
from blpmle.core.loops import eliminate
from blpmle.core.market import firms
from blpmle.core.market.demand import taste_derivatives, tastes
from blpmle.core.market.output import cost_slopes, output_slopes


def implied(
    markets: Markets, theta: Tensor, delta: Tensor, p: Tensor, jacobian: bool
) -> tuple[Tensor, Tensor | None]:
    """δ and c, each followed by its derivatives, (B, J, 2, 1 + K); log |J| likewise, (B, 1 + K).

    p: the choice probabilities at δ.
    """
    change = _Change(markets, theta, p, jacobian)
    rows = p.new_zeros(*delta.shape, 2, 1 + theta.shape[1])
    slopes = slice(1, 1 + change.nu.shape[1])
    rows[:, :, 0, 0], rows[:, :, 0, slopes] = delta, change.delta
    if not markets.form.supply:
        return rows, None
    markups = _Markups(change, jacobian)
    rows[:, :, 1, 0], rows[:, :, 1, slopes] = markets.prices - markups.eta, -markups.slopes
    return rows, _log_jacobian(change, markups) if jacobian else None


class _Change:
    """How demand moves with θ at fixed shares. Arrays over agents are (B, 1 or K, I)."""

    def __init__(self, markets: Markets, theta: Tensor, p: Tensor, jacobian: bool) -> None:
        self.markets, self.theta, self.p = markets, theta, p
        x, w, size = markets.characteristics, markets.weights[:, None], markets.nodes.shape[1]
        self.nu = nu = taste_derivatives(markets, theta)
        self.a = a = markets.on_price[None] @ tastes(markets, theta)  # ∂V/∂p
        self.da, self.wa = markets.on_price[:, None] * nu, w * a

        self.pw = p * w
        direct = torch.bmm(x.mT, p).mul_(nu)
        own, common = torch.bmm(torch.cat([nu, direct], 1), self.pw.mT).mT.split(size, 2)
        slopes = torch.bmm(self.pw, p.mT).neg_()
        # Predicted shares, since under a finite difference they are not quite the observed ones.
        self.shares = self.pw.sum(2)
        diagonal(slopes).add_(self.shares).add_(markets.padding)
        moved = torch.addcmul(common, x, own, value=-1)
        if jacobian:
            self.inverse, self.log_determinant = invert(slopes, markets.size)
        # dδ, (B, J, K)
        self.delta = torch.bmm(self.inverse, moved) if jacobian else Definite(slopes).solve(moved)
        if not markets.form.supply:
            return
        self.mean = direct.baddbmm_(self.delta.mT, p)  # V̄

        # The first-order conditions are s + (P ∘ (η − M)) (w a), where M = O diag(η) P. Before η
        # moves, they change by η ∘ leading − s ∘ dδ, and by terms in M that `_Markups` adds.
        t, moved = self.wa * nu, self.wa * self.mean
        c = (w * self.da).sub_(moved)
        self.factors = torch.cat([moved.sub_(c), t], 1)
        sums = torch.bmm(torch.cat([self.wa, c, t], 1), p.mT).mT
        own_slopes, by_c, by_t = sums.split([1, size, size], 2)
        self.own_slopes, self.leading = own_slopes[..., 0], torch.addcmul(by_c, x, by_t)


class _Markups:
    """η, (B, J), and its `slopes` in θ, (B, J, K)."""

    def __init__(self, change: _Change, jacobian: bool) -> None:
        markets, p, shares = change.markets, change.p, change.shares[..., None]
        self.weights = torch.cat([change.wa, change.wa * change.a], 1) if jacobian else change.wa
        (grams,) = firms.owned_grams(p, self.weights, markets.ownership, markets.size)
        overlap, self.bend = grams[:, 0], grams[:, -1]  # O ∘ ⟨P, P⟩_{w a}, and O ∘ G
        self.owned = -overlap  # O ∘ S_p
        diagonal(self.owned).add_(change.own_slopes)
        self.inverse, self.log_determinant = eliminate(self.owned.clone(), markets.size)
        eta = torch.bmm(self.inverse, shares).neg_()
        self.eta, owners = eta[..., 0], (markets.firms, markets.stakes, markets.size)
        self.earnings, moved = firms.through_earnings(
            p, self.eta, markets.characteristics, change.factors, *owners
        )
        moved.addcmul_(eta, change.leading).addcmul_(shares, change.delta, value=-1)
        self.slopes = torch.bmm(self.inverse, moved.baddbmm_(overlap, eta * change.delta, beta=-1))


class _Output:
    """What costs that move with output take from F_p: A diag(c′) S_p, where A = O ∘ S_p."""

    def __init__(self, change: _Change, eta: Tensor) -> None:
        self.change, markets = change, change.markets
        self.shares, self.costs = change.shares, markets.prices - eta
        self.rising = cost_slopes(markets, change.theta, self.shares, self.costs)
        self.by_price = torch.bmm(change.p * change.wa, change.p.mT).neg_()
        diagonal(self.by_price).add_(change.own_slopes)
        self.owned = markets.ownership * self.by_price
        self.term = self.owned * self.rising[:, None] @ self.by_price

    def pull(self, z: Tensor, by_log_p: Tensor, by_a: Tensor, by_eta: Tensor) -> Tensor:
        """Adds the derivatives of ⟨Z, term⟩, and returns that in the slope of costs, (B, 1)."""
        change, markets, turned = self.change, self.change.markets, self.owned.mT @ z
        by_slopes = markets.ownership * (z @ self.by_price) * self.rising[:, None]
        by_slopes += self.rising[..., None] * turned
        own, across = diagonal(by_slopes)[..., None], (by_slopes + by_slopes.mT) @ change.p
        by_log_p.addcmul_((own - across).mul_(change.p), change.wa)
        by_a += ((own - across / 2) * change.p).sum(1)
        by_unit = (turned * self.by_price).sum(2) * output_slopes(markets, self.shares)
        if markets.form.log_costs:
            by_eta -= by_unit * change.theta[:, markets.form.place(OUTPUT)]
            by_unit = by_unit * self.costs
        return by_unit.sum(1, keepdim=True)


def _log_jacobian(change: _Change, markups: _Markups) -> Tensor:
    """log |S_δ| + log |O ∘ S_p| − log |F_p|, and its derivative from d log |A| = ⟨A⁻ᵀ, dA⟩.

    With v = w a² and G = ⟨P, P⟩_v, all of F_p outside the firms is one product:

        F_p = L P' + O ∘ S_p − (O ∘ G) diag(η) + diag(P (w a) + (P ∘ (η − M)) v)
        L   = P ∘ (v (2 M − η) − w a)

    Each `by_…` is the derivative of the whole in one of P, a and η, with the others fixed.
    """
    markets, p, eta, earnings = change.markets, change.p, markups.eta, markups.earnings
    left, gains = firms.left_factor(p, eta, markups.weights, earnings, markets.stakes)
    conditions = markups.owned.addcmul_(markups.bend, eta[:, None], value=-1).baddbmm_(left, p.mT)
    diagonal(conditions).add_(gains.add_(change.own_slopes).sub_(markets.padding))
    output = _Output(change, eta) if OUTPUT in markets.form.places else None
    conditions = conditions if output is None else conditions - output.term
    inverse, value = invert(conditions, markets.size)
    value = change.log_determinant + markups.log_determinant - value

    by_p = torch.bmm(inverse, left).baddbmm_(change.inverse, change.pw, beta=-1, alpha=-2)
    agents, t = torch.cat([markups.weights, change.a], 1), torch.bmm(inverse.mT, p)
    owners = markets.firms, markets.stakes, markets.ownership, markets.size
    by_log_p, by_a, by_eta = firms.pull(
        p, eta, agents, earnings, *owners, markups.bend, markups.inverse, inverse, t, by_p
    )
    last = [] if output is None else [output.pull(inverse.mT, by_log_p, by_a, by_eta)]

    by_agent = torch.bmm(markets.characteristics.mT, by_log_p).mul_(change.nu)
    by_agent.addcmul_(by_log_p.sum(1, keepdim=True), change.mean, value=-1)
    by_agent.addcmul_(by_a.mul_(markets.weights)[:, None], change.da)
    by_product = by_log_p.sum(2, keepdim=True) * change.delta
    by_product.addcmul_(by_eta[..., None], markups.slopes)
    return torch.cat([value[:, None], by_agent.sum(2) + by_product.sum(1), *last], 1)
