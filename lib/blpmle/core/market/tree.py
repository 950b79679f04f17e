"""Nested logit demand with a ρ for each nest, or with subnests. The outside good is alone.

Each level l, from the finest up to the whole market, has a λ = 1 − ρ, which at the top is one, and
the choice Q_l within its groups. With κ_l = 1 / λ_l − 1 / λ_{l+1}, and one at the top,

    d log P_j = dV_j / λ_0 − Σ_l κ_l Σ_{k in j's group at l} Q_lk dV_k
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from blpmle.core.layout import Markets
from blpmle.core.linalg import times
from blpmle.core.market.demand import ABSENT, RANGE, Demand


class _Level(NamedTuple):
    same: Tensor  # (B, J, J) one for two products of a group
    scale: Tensor  # (B, J, 1) λ
    weight: Tensor  # (B, J, 1) κ
    within: Tensor  # (B, J, I) Q


def _nesting(markets: Markets, theta: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Who shares a group, and each product's λ, at each level under the top."""
    form, codes = markets.form, markets.groups["nests"]
    rho, same = theta[:, form.place("nests")], codes[:, None] == codes[..., None]
    if "rho" not in form.names:  # the nests after those with a ρ never hold two products
        rho = pad(rho, (0, 1)).gather(1, codes.clamp(0, rho.shape[1]))
    levels = [(same, rho)]
    if (finer := markets.groups.get("subnests")) is not None:
        levels.insert(
            0, (same & (finer[:, None] == finer[..., None]), theta[:, form.place("subnests")])
        )
    return [(x.to(theta.dtype), (1 - y).expand(codes.shape)[..., None]) for x, y in levels]


class Tree(Demand):
    def __init__(self, markets: Markets, theta: Tensor, delta: Tensor) -> None:
        super().__init__(markets, theta, delta)
        self._nesting = _nesting(markets, theta)
        self.scale = self._nesting[0][1][..., 0]

    @classmethod
    def berry(cls, markets: Markets, theta: Tensor, odds: Tensor) -> Tensor:
        finer = markets.shares + markets.padding
        for same, scale in _nesting(markets, theta):
            totals = times(same, markets.shares) + markets.padding
            odds, finer = odds - (1 - scale[..., 0]) * (finer / totals).log(), totals
        return odds

    def choose(self, utilities: Tensor) -> Tensor:
        return self._choices(utilities)[0][-1]

    def _choices(self, values: Tensor) -> tuple[list[Tensor], Tensor]:
        """Q at each level, and the inclusive values. A group's first product stands for it."""
        counted, logs, found = torch.ones_like(values[..., :1]), torch.zeros_like(values), []
        for same, scale in self._nesting:
            first, scaled = same.argmax(2, keepdim=True), values / scale
            index, plain = first.expand_as(scaled), scaled.detach()
            best = plain.scatter_reduce(1, index, plain, "amax").gather(1, index)
            lags = (scaled - best).clamp(min=-RANGE[scaled.dtype])
            totals = torch.zeros_like(lags).scatter_add(1, index, lags.exp() * counted)
            totals = totals.gather(1, index).log()
            logs, values = logs + lags - totals, scale * (best + totals)
            counted = (first == torch.arange(len(same[0]))[:, None]).to(values.dtype)
            found.append(logs.exp())
        top = pad(values + ABSENT * (1 - counted), (0, 0, 0, 1)).logsumexp(1)
        return [*found, (logs + values - top[:, None]).exp()], top

    @cached_property
    def _levels(self) -> list[_Level]:
        same, scale = self._nesting[0]
        groups = [*self._nesting, (torch.ones_like(same), torch.ones_like(scale))]
        inverses = [*(1 / scale for _, scale in groups), 0 * scale]
        return [
            _Level(*groups[k], inverses[k] - inverses[k + 1], within)
            for k, within in enumerate(self._choices(self.utilities)[0])
        ]

    @cached_property
    def probabilities(self) -> Tensor:
        return self._levels[-1].within

    @cached_property
    def own_slopes(self) -> Tensor:
        return times(self.probabilities, self.markets.weights * self.slopes) / self.scale

    def inclusive_values(self) -> Tensor:
        return self._choices(self.utilities)[1]

    def response(self, weights: Tensor) -> Tensor:
        return self._through_choice(self.probabilities * weights[:, None])

    def _through_choice(self, left: Tensor) -> Tensor:
        """Σ_i left_ji ∂ log P_ji / ∂V_ki."""
        total = torch.diag_embed(left.sum(2) / self.scale)
        return total - sum(x.weight * x.same * (left @ x.within.mT) for x in self._levels)

    def _owned(self, margins: Tensor) -> list[Tensor]:
        """At each level, what turns Q into κ times the earnings of j's owner in j's group."""
        return [x.weight * x.same * self.markets.ownership * margins[:, None] for x in self._levels]

    def gains(self, margins: Tensor) -> Tensor:
        pairs = zip(self._owned(margins), self._levels, strict=True)
        lost = sum(owned @ level.within for owned, level in pairs)
        return self.probabilities * ((margins / self.scale)[..., None] - lost)

    def bend(self, margins: Tensor, weights: Tensor) -> Tensor:
        levels, owned, v = self._levels, self._owned(margins), weights[:, None]
        total, pv = self._through_choice(self.gains(margins) * v), self.probabilities * v
        for k, (same, scale, weight, q) in enumerate(levels):
            total = total - owned[k] * (pv @ q.mT) / levels[0].scale.mT
            total = total + same / scale * ((pv * (owned[k] @ q)) @ q.mT)
            # A better product also draws buyers from its own group's, within each wider group.
            number = (same.tril(-1).amax(2) == 0).cumsum(1).gather(1, same.argmax(2))
            for group in range(1, int(number.max()) + 1 if levels[k + 1 :] else 0):
                members = (number == group)[:, None]
                wider = zip(owned[k + 1 :], levels[k + 1 :], strict=True)
                drawn = sum((each * members) @ level.within for each, level in wider)
                total = total + ((pv * drawn) @ q.mT) * weight.mT * members
        return total
