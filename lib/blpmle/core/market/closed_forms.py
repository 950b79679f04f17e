"""What observed shares and prices imply at θ under logit demand: the fast route of `automatic`.

A search spends its time here. So whatever the ownership matrix masks is computed only within its
portfolios, and arrays of size J × I are changed in place. With ν the derivatives of the tastes,

    dV_ji = dδ_j + x_jk ν_ki,    dP = P ∘ (dV − V̄),    V̄_i = Σ_j P_ji dV_ji

and dδ = −S_δ⁻¹ ∂s/∂θ_k is what keeps the shares P w at their observed values.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from blpmle.core.layout import OUTPUT, Markets
from blpmle.core.layout.portfolios import Portfolios
from blpmle.core.linalg import Definite, diagonal, invert, log_product
from blpmle.core.market.demand import taste_derivatives, tastes
from blpmle.core.market.output import cost_slopes, output_slopes


def implied(
    markets: Markets, theta: Tensor, delta: Tensor, p: Tensor, jacobian: bool
) -> tuple[Tensor, Tensor | None]:
    """δ and c, each followed by its derivatives, (B, J, 2, 1 + K); log |J| likewise, (B, 1 + K).

    p: the choice probabilities at δ.
    """
    change = _Change(markets, theta, p)
    markups = p.new_zeros(*delta.shape, 1 + change.nu.shape[1])  # η, then dη
    deltas = torch.cat([delta[..., None], change.delta], 2)
    if not markets.form.supply:
        return torch.stack([deltas, markups], 2), None
    firms = [_Firms(portfolios, change, markups) for portfolios in markets.portfolios]
    rows = torch.stack([deltas, -markups], 2)
    rows[:, :, 1, 0].add_(markets.prices)
    if OUTPUT in markets.form.places:
        rows = pad(rows, (0, 1))
    return rows, _log_jacobian(change, firms, markups) if jacobian else None


class _Change:
    """How demand moves with θ at fixed shares. Arrays over agents are (B, 1 or K, I)."""

    def __init__(self, markets: Markets, theta: Tensor, p: Tensor) -> None:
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
        shares = self.pw.sum(2)
        diagonal(slopes).add_(shares).add_(markets.padding)
        self.by_delta = Definite(slopes)
        self.delta = self.by_delta.solve(torch.addcmul(common, x, own, value=-1))  # dδ, (B, J, K)
        if not markets.form.supply:
            return
        self.mean = direct.baddbmm_(self.delta.mT, p)  # V̄

        # The first-order conditions are s + (P ∘ (η − M)) (w a), where M = O diag(η) P. Before η
        # moves, they change by η ∘ leading − s ∘ dδ, and by terms in M that `_Firms` adds.
        t, moved = self.wa * nu, self.wa * self.mean
        c = (w * self.da).sub_(moved)
        self.factors = torch.cat([moved.sub_(c), t], 1)[:, None, :, None]
        sums = torch.bmm(torch.cat([self.wa, c, t], 1), p.mT).mT
        self.own_slopes, by_c, by_t = sums.split([1, size, size], 2)
        leading = torch.addcmul(by_c, x, by_t)
        self.by_product = torch.cat([shares[..., None], self.own_slopes, x, self.delta, leading], 2)


class _Firms:
    """Markups and their derivatives in one class of portfolios. It adds them to `markups`."""

    def __init__(self, portfolios: Portfolios, change: _Change, markups: Tensor) -> None:
        self.portfolios, size = portfolios, change.nu.shape[1]
        self.p = p = portfolios.take(change.p)  # (B G, n, I)
        values = portfolios.take(change.by_product) * portfolios.real
        shares, own, x, d_delta, leading = values.split([1, 1, size, size, size], 2)

        self.pwa = portfolios.weigh(p, change.wa)
        overlap = torch.bmm(self.pwa, p.mT).mul_(portfolios.ownership)  # O ∘ ⟨P, P⟩_{w a}
        self.slopes = torch.addcmul(
            -overlap, own + (portfolios.real - 1), portfolios.identity
        )  # O ∘ S_p
        self.inverse, self.factor = invert(self.slopes)
        self.eta = eta = torch.bmm(self.inverse, shares).neg_()

        # Sums over each firm's products, of η P and of η x P: (B, G, 1 + K, f, I).
        scales = torch.cat([eta, eta * x], 2).mT[:, :, None] * portfolios.firms_by_row
        sums = torch.bmm(scales.flatten(1, 2), p).view(
            len(change.p), -1, *scales.shape[1:3], p.shape[2]
        )
        earnings, by_x = sums.split([1, size], 2)
        weights = earnings * change.factors
        weights[:, :, :size].addcmul_(by_x, change.factors[:, :, size:], value=-1)
        averages = torch.bmm(weights.view(len(p), -1, p.shape[2]), p.mT)
        averages = averages.view(len(p), 2 * size, -1, p.shape[1]).mul_(portfolios.stakes_by_row)
        through_m, through_x = averages.sum(2).mT.split(size, 2)

        moved = torch.addcmul(through_m, eta, leading).addcmul_(x, through_x, value=-1)
        moved.addcmul_(shares, d_delta, value=-1).baddbmm_(overlap, eta * d_delta, beta=-1)
        portfolios.add(torch.cat([eta, torch.bmm(self.inverse, moved)], 2), markups)


class _Output:
    """What costs that move with output take from F_p: A diag(c′) S_p, where A = O ∘ S_p."""

    def __init__(self, change: _Change, eta: Tensor) -> None:
        self.change, markets = change, change.markets
        self.shares, self.costs = change.by_product[..., 0], markets.prices - eta[..., 0]
        self.rising = cost_slopes(markets, change.theta, self.shares, self.costs)
        self.by_price = torch.bmm(change.p * change.wa, change.p.mT).neg_()
        diagonal(self.by_price).add_(change.own_slopes[..., 0])
        self.owned = markets.ownership * self.by_price
        self.term = self.owned * self.rising[:, None] @ self.by_price

    def pull(self, z: Tensor, by_p: Tensor, by_a: Tensor, by_eta: Tensor) -> Tensor:
        """Adds the derivatives of ⟨Z, term⟩, and returns that in the slope of costs, (B, 1)."""
        change, markets, turned = self.change, self.change.markets, self.owned.mT @ z
        by_slopes = markets.ownership * (z @ self.by_price) * self.rising[:, None]
        by_slopes += self.rising[..., None] * turned
        own, across = diagonal(by_slopes)[..., None], (by_slopes + by_slopes.mT) @ change.p
        by_p.addcmul_(own - across, change.wa)
        by_a += ((own - across / 2) * change.p).sum(1, keepdim=True)
        by_unit = (turned * self.by_price).sum(2) * output_slopes(markets, self.shares)
        if markets.form.log_costs:
            by_eta -= (by_unit * change.theta[:, markets.form.place(OUTPUT)])[..., None]
            by_unit = by_unit * self.costs
        return by_unit.sum(1, keepdim=True)


def _log_jacobian(change: _Change, firms: list[_Firms], markups: Tensor) -> Tensor:
    """log |S_δ| + log |O ∘ S_p| − log |F_p|, and its derivative from d log |A| = ⟨A⁻ᵀ, dA⟩.

    With v = w a² and G = ⟨P, P⟩_v, all of F_p outside the portfolios is one product:

        F_p = L P' + O ∘ S_p − (O ∘ G) diag(η) + diag(P (w a) + (P ∘ (η − M)) v)
        L   = P ∘ (v (2 M − η) − w a)

    Each `by_…` is the derivative of the whole in one of P, a and η, with the others fixed.
    """
    markets, p, a, wa = change.markets, change.p, change.a, change.wa
    v, eta = wa * a, markups[..., :1]
    earnings = markets.owned_sums(eta[..., 0], p)  # M
    left = torch.add(-eta, earnings, alpha=2).mul_(v).sub_(wa).mul_(p)
    conditions = torch.bmm(left, p.mT)
    # (P ∘ (η − M)) v, which follows from L's row sums.
    own_bend = torch.bmm(v, p.mT).mT
    gains = (eta * own_bend - change.own_slopes - left.sum(2, keepdim=True)) / 2
    diagonal(conditions).add_((change.own_slopes + gains)[..., 0] - markets.padding)
    bends = []
    for f in firms:
        bends.append(
            torch.bmm(f.portfolios.weigh(f.pwa, a), f.p.mT).mul_(f.portfolios.ownership)
        )  # O ∘ G
        f.portfolios.add_square(torch.addcmul(f.slopes, bends[-1], f.eta.mT, value=-1), conditions)
    output = _Output(change, eta) if OUTPUT in markets.form.places else None
    inverse, factor = invert(conditions if output is None else conditions - output.term)
    value = change.by_delta.log_determinant() - log_product(factor)
    z = inverse.mT.contiguous()  # Z = F_p⁻ᵀ
    z_own = diagonal(z)[..., None]

    # In portfolios, with U = (O ∘ S_p)⁻ᵀ − Z, the terms are −⟨O ∘ U, ⟨P, P⟩_{w a}⟩ and its like.
    small = torch.cat([-z_own, torch.zeros_like(z_own)], 2)  # the factor of P (w a); by η
    by_p, by_a = torch.bmm(z.mT, left), torch.zeros_like(a)
    by_p.baddbmm_(change.by_delta.inverse(), change.pw, beta=-1, alpha=-2)
    for f, bend in zip(firms, bends, strict=True):
        portfolios = f.portfolios
        value += log_product(f.factor).view(len(p), -1).sum(1)
        owned = portfolios.take_square(z) * portfolios.real
        u, h = (
            (f.inverse.mT - owned).mul_(portfolios.ownership),
            owned * portfolios.ownership * f.eta.mT,
        )
        portfolios.add(torch.stack([diagonal(u), (owned * bend).sum(1)], 2), small)
        first = torch.bmm(u + u.mT, f.p)
        second = portfolios.weigh(torch.bmm(h + h.mT, f.p), a).sub_(first)
        # a enters the first term once and the second twice, and each has P twice.
        torch.add(second, first, alpha=0.5, out=first).mul_(f.p)
        by_a += first.view(len(p), -1, p.shape[2]).sum(1, keepdim=True)
        portfolios.add(portfolios.weigh(second, wa), by_p)

    t = torch.bmm(z, p)
    outer = torch.add(z_own, t, alpha=-2)  # the factor of P ∘ M v
    by_eta = small[..., 1:] - z_own * own_bend + torch.bmm(v, (p * t).mT).mT
    second = torch.sub(t, z_own).mul_(eta).addcmul_(earnings, outer).mul_(a)
    inner = markets.owners_sums(outer.mul_(p)).mul_(v)
    by_eta += (inner * p).sum(2, keepdim=True)
    t.add_(small[..., :1]).add_(second)
    by_a += second.add_(t).mul_(p).sum(1, keepdim=True)
    last = [] if output is None else [output.pull(z, by_p, by_a, by_eta)]
    by_log_p = by_p.addcmul_(t, wa).addcmul_(inner, eta).mul_(p)

    by_agent = torch.bmm(markets.characteristics.mT, by_log_p).mul_(change.nu)
    by_agent.addcmul_(by_log_p.sum(1, keepdim=True), change.mean, value=-1)
    by_agent.addcmul_(by_a.mul_(markets.weights[:, None]), change.da)
    by_product = (by_log_p.sum(2, keepdim=True) * change.delta).addcmul_(by_eta, markups[..., 1:])
    return torch.cat([value[:, None], by_agent.sum(2) + by_product.sum(1), *last], 1)
