"""Random-coefficient nested logit demand, with one level and one ρ. The outside good is alone.

With λ = 1 − ρ and κ = ρ / λ, Q is the choice within a nest, by a logit in V / λ, and

    d log P_j = dV_j / λ − κ Σ_{k in j's nest} Q_k dV_k − Σ_k P_k dV_k

A change in ρ moves Q and P as a change of log Q in V would. Only `choose` is needed; the other
methods are closed forms of what `Demand` would differentiate.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from blpmle.core.layout import Markets
from blpmle.core.linalg import times
from blpmle.core.market.demand import ABSENT, RANGE, Demand, taste_derivatives


class _Layout:
    """Where the products are among a market's H nests."""

    def __init__(self, markets: Markets) -> None:
        codes, real = markets.groups["nests"], markets.real
        self.same = (codes[:, None] == codes[..., None]) * real[..., None]  # (B, J, J)
        self.owned = markets.ownership * self.same
        first = self.same.argmax(2)
        self.number = ((first == torch.arange(codes.shape[1])).cumsum(1) - 1).gather(1, first)
        nests = torch.arange(int(self.number.max()) + 1)[:, None]
        self.members = (self.number[:, None] == nests) * real[:, None]  # (B, H, J)
        self.absent = 1 - self.members.amax(2, keepdim=True)  # one for a nest that is padding

    @classmethod
    def of(cls, markets: Markets) -> "_Layout":
        return markets.memory.get(cls) or markets.memory.setdefault(cls, cls(markets))


class Nested(Demand):
    def __init__(self, markets: Markets, theta: Tensor, delta: Tensor) -> None:
        super().__init__(markets, theta, delta)
        self._layout, self._rho = _Layout.of(markets), markets.form.place("nests")
        self.scale = 1 - theta[:, self._rho]
        self._lambda = self.scale[..., None]
        self._kappa = 1 / self._lambda - 1

    @classmethod
    def berry(cls, markets: Markets, theta: Tensor, odds: Tensor) -> Tensor:
        totals = times(_Layout.of(markets).same, markets.shares) + markets.padding
        within = (markets.shares + markets.padding) / totals
        return odds - theta[:, markets.form.place("nests")] * within.log()

    def choose(self, utilities: Tensor) -> Tensor:
        _, odds, best = self._odds(utilities)
        totals = self._by_nest(odds)
        return odds * self._by_product(self._nests(totals, best) / totals)

    def _odds(self, utilities: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """V / λ less the best in its nest, (B, J, I); its exponential; that best, (B, H, I)."""
        scaled, members = utilities / self._lambda, self._layout.members
        index = self._layout.number[..., None].expand_as(scaled)
        best = scaled.new_full((len(scaled), members.shape[1], scaled.shape[2]), 1e3 * ABSENT)
        best = best.scatter_reduce(1, index, scaled.detach(), "amax")
        lags = (scaled - best.gather(1, index)).clamp(min=-RANGE[scaled.dtype])
        return lags, lags.exp() * self.markets.real[..., None], best

    def _by_nest(self, odds: Tensor) -> Tensor:
        """Sums over each nest's products, with one for a nest that a market lacks."""
        return torch.baddbmm(self._layout.absent, self._layout.members, odds)

    def _by_product(self, values: Tensor) -> Tensor:
        """From (B, H, I) to (B, J, I)."""
        return torch.bmm(self._layout.members.mT, values)

    def _values(self, totals: Tensor, best: Tensor) -> Tensor:
        """Each nest's inclusive value, and then the outside good's."""
        return pad(self._lambda * (best + totals.log()), (0, 0, 0, 1))

    def _nests(self, totals: Tensor, best: Tensor) -> Tensor:
        """A probability whose square would be subnormal, which is very slow, becomes zero."""
        chosen = self._values(totals, best).softmax(1)[:, :-1]
        return torch.threshold(chosen, 1e-17 if chosen.dtype == torch.float32 else 1e-80, 0.0)

    @cached_property
    def _levels(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        lags, odds, best = self._odds(self.utilities)
        return lags, odds, self._by_nest(odds), best

    @cached_property
    def within(self) -> Tensor:
        """Q."""
        _, odds, totals, _ = self._levels
        return odds * self._by_product(totals.reciprocal())

    @cached_property
    def nest_choices(self) -> Tensor:
        return self._nests(*self._levels[2:])

    @cached_property
    def probabilities(self) -> Tensor:
        return self.within * self._by_product(self.nest_choices)

    @cached_property
    def own_slopes(self) -> Tensor:
        return times(self.probabilities, self.markets.weights * self.slopes) / self.scale

    def inclusive_values(self) -> Tensor:
        return self._values(*self._levels[2:]).logsumexp(1)

    def shifted_shares(self, shift: Tensor) -> Tensor:
        _, odds, _, best = self._levels
        grown = self._layout.members * (shift / self.scale).exp()[:, None]
        totals = torch.baddbmm(self._layout.absent, grown, odds)
        each = self._nests(totals, best) * self.markets.weights[:, None] / totals
        return (torch.bmm(each, odds.mT) * grown).sum(1)

    def response(self, weights: Tensor) -> Tensor:
        own = times(self.probabilities, weights) / self.scale
        return torch.diag_embed(own) - self._overlap(weights)

    def _overlap(self, weights: Tensor) -> Tensor:
        """⟨P, P⟩_v, plus κ ⟨P, Q⟩_v within nests."""
        left = self.probabilities * weights[:, None]
        across, inside = torch.bmm(left, self._both.mT).chunk(2, 2)
        return torch.addcmul(across, inside, self._nest_weights)

    @cached_property
    def _both(self) -> Tensor:
        return torch.cat([self.probabilities, self.within], 1)

    @cached_property
    def _nest_weights(self) -> Tensor:
        return self._kappa * self._layout.same

    def _earnings(self, margins: Tensor) -> tuple[Tensor, Tensor]:
        """What the owner of j expects from i, M, and what it does if i picks j's nest."""
        markets = self.markets
        inside = torch.bmm(self._layout.owned * margins[:, None], self.within)
        return markets.owned_sums(margins, self.probabilities), inside

    def _gains_at(self, margins: Tensor, earnings: Tensor, inside: Tensor) -> Tensor:
        lost = torch.addcmul(earnings, self._kappa, inside)
        return self.probabilities * ((margins / self.scale)[..., None] - lost)

    def gains(self, margins: Tensor) -> Tensor:
        return self._gains_at(margins, *self._earnings(margins))

    def bend(self, margins: Tensor, weights: Tensor) -> Tensor:
        markets, p, q, v = self.markets, self.probabilities, self.within, weights[:, None]
        earnings, inside = self._earnings(margins)
        gains, pv = self._gains_at(margins, earnings, inside) * v, p * v
        across = torch.bmm(pv * earnings - gains, p.mT)
        along = torch.bmm(pv * inside / self._lambda - gains, q.mT) * self._nest_weights
        owned = markets.ownership * self._overlap(weights) * (margins / self.scale)[:, None]
        total = torch.diag_embed(gains.sum(2) / self.scale) + across + along - owned
        # A better product l also draws buyers from the products of j's owner in l's nest.
        for members in self._layout.members.unbind(1):
            drawn = torch.bmm(pv * markets.owned_sums(margins * members, q), p.mT)
            total = torch.addcmul(total, drawn, self._kappa * members[:, None])
        return total

    @torch.no_grad()
    def tangents(self, margins: Tensor | None) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        markets, (lags, _, totals, _) = self.markets, self._levels
        p, q, members = self.probabilities, self.within, self._layout.members[:, None]
        scale, kappa, w = self._lambda[:, None], self._kappa[:, None], markets.weights
        nu, tastes = taste_derivatives(markets, self.theta), markets.form.tastes
        direct = p.new_empty(*self.theta.shape, *p.shape[1:])  # dV, (B, K, J, I)
        torch.mul(markets.characteristics.mT[..., None], nu[:, :, None], out=direct[:, tastes])
        direct[:, self._rho.stop :] = 0
        direct[:, self._rho] = (lags - self._by_product(totals.log()))[:, None]
        means = members @ (direct * q[:, None])  # in each nest, (B, K, H, I)

        def common(means: Tensor) -> Tensor:
            return (means * self.nest_choices[:, None]).sum(2, keepdim=True)

        pw = p * w[:, None]
        shared = (kappa * means + common(means)).flatten(1, 2) @ pw.mT
        shared = (shared.view(len(p), -1, *members.shape[2:]) * members).sum(2)
        by_shares = (direct * pw[:, None]).sum(3) / self._lambda - shared

        @torch.no_grad()
        def by_conditions(d_delta: Tensor) -> Tensor:
            assert margins is not None
            weighted = (members * d_delta.mT[:, :, None]).flatten(1, 2)
            moved = means + (weighted @ q).view_as(means)
            log_q = direct.add_(d_delta.mT[..., None]).sub_(members.mT @ moved).div_(scale)
            log_p = (members.mT @ (moved - common(moved))).add_(log_q)
            earnings, inside = self._earnings(margins)
            gains, wa = self._gains_at(margins, earnings, inside), (w * self.slopes)[:, None]
            total = (log_p * (gains * wa)[:, None]).sum(3)
            total[:, tastes] += (markets.on_price[:, None] * nu * w[:, None]) @ gains.mT
            pwa, eta = p * wa, margins[..., None]
            total[:, self._rho] += ((pwa * (eta - inside)).sum(2) / self.scale**2)[:, None]
            for logs, levels, owners in (
                (log_p, p, markets.ownership),
                (log_q, q, self._kappa * self._layout.owned),
            ):
                pairs = logs.mul_((eta * levels)[:, None]).flatten(1, 2) @ pwa.mT
                total -= (pairs.view(len(p), -1, *owners.shape[1:]) * owners.mT[:, None]).sum(2)
            return total.mT

        return by_shares.mT, by_conditions
