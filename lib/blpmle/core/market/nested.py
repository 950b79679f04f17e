"""Random-coefficient nested logit demand, with one ρ, the last of θ. The outside good is alone.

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

from blpmle.core.layout.markets import Markets
from blpmle.core.linalg import times
from blpmle.core.market.demand import ABSENT, RANGE, Demand, taste_derivatives


class Nested(Demand):
    def __init__(self, markets: Markets, theta: Tensor, delta: Tensor) -> None:
        super().__init__(markets, theta, delta)
        self.scale = 1 - theta[:, -1:]
        self._lambda = self.scale[..., None]
        self._kappa = 1 / self._lambda - 1

    @classmethod
    def berry(cls, markets: Markets, theta: Tensor, odds: Tensor) -> Tensor:
        totals = times(markets.same_nest, markets.shares) + markets.padding
        return odds - theta[:, -1:] * ((markets.shares + markets.padding) / totals).log()

    def choose(self, utilities: Tensor) -> Tensor:
        _, odds, best = self._odds(utilities)
        totals = self._by_nest(odds)
        return odds * self._by_product(self._nests(totals, best) / totals)

    def _odds(self, utilities: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """V / λ less the best in its nest, (B, J, I); its exponential; that best, (B, H, I)."""
        scaled, members = utilities / self._lambda, self.markets.nest_members
        index = self.markets.nests[..., None].expand_as(scaled)
        best = scaled.new_full((len(scaled), members.shape[1], scaled.shape[2]), 1e3 * ABSENT)
        best = best.scatter_reduce(1, index, scaled.detach(), "amax")
        lags = (scaled - best.gather(1, index)).clamp(min=-RANGE[scaled.dtype])
        return lags, lags.exp() * self.markets.real[..., None], best

    def _by_nest(self, odds: Tensor) -> Tensor:
        """Sums over each nest's products, with one for a nest that a market lacks."""
        return torch.baddbmm(self.markets.absent_nests, self.markets.nest_members, odds)

    def _by_product(self, values: Tensor) -> Tensor:
        """From (B, H, I) to (B, J, I)."""
        return torch.bmm(self.markets.nest_members.mT, values)

    def _values(self, totals: Tensor, best: Tensor) -> Tensor:
        """Each nest's inclusive value, and then the outside good's."""
        return pad(self._lambda * (best + totals.log()), (0, 0, 0, 1))

    def _nests(self, totals: Tensor, best: Tensor) -> Tensor:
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
        grown = self.markets.nest_members * (shift / self.scale).exp()[:, None]
        totals = torch.baddbmm(self.markets.absent_nests, grown, odds)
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
        return self._kappa * self.markets.same_nest

    def _earnings(self, margins: Tensor) -> tuple[Tensor, Tensor]:
        """What the owner of j expects from i, M, and what it does if i picks j's nest."""
        markets = self.markets
        inside = torch.bmm(markets.owned_in_nest * margins[:, None], self.within)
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
        for members in markets.nest_members.unbind(1):
            drawn = torch.bmm(pv * markets.owned_sums(margins * members, q), p.mT)
            total = torch.addcmul(total, drawn, self._kappa * members[:, None])
        return total

    @torch.no_grad()
    def tangents(self, margins: Tensor | None) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        markets, (lags, _, totals, _) = self.markets, self._levels
        p, q, members = self.probabilities, self.within, markets.nest_members[:, None]
        scale, kappa, w = self._lambda[:, None], self._kappa[:, None], markets.weights
        nu = taste_derivatives(markets, self.theta)
        direct = markets.characteristics.mT[..., None] * nu[:, :, None]  # dV, (B, K, J, I)
        direct[:, -1] = lags - self._by_product(totals.log())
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
            total += (markets.on_price[:, None] * nu * w[:, None]) @ gains.mT
            pwa, eta = p * wa, margins[..., None]
            total[:, -1] += (pwa * (eta - inside)).sum(2) / self.scale**2
            for logs, levels, owners in (
                (log_p, p, markets.ownership),
                (log_q, q, self._kappa * markets.owned_in_nest),
            ):
                pairs = logs.mul_((eta * levels)[:, None]).flatten(1, 2) @ pwa.mT
                total -= (pairs.view(len(p), -1, *owners.shape[1:]) * owners.mT[:, None]).sum(2)
            return total.mT

        return by_shares.mT, by_conditions
