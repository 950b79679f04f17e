"""Choice probabilities of the nested logit, with any number of levels of nests.

Products are grouped into subnests, subnests into nests, and nests into the market, where they meet
the outside good. A group g has a scale λ_g = 1 − ρ_g, which is one for the market. If its members
h have inclusive values U_h, where a product's is its utility, then

    U_g = λ_g log Σ_h exp(U_h / λ_g)    and    P(h | g) = exp((U_h − U_g) / λ_g).

A product's choice probability is the product of these from the market down (Verboven, 1996).
Without nests, that is the logit's.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from blpmle.core.layout import Markets
from blpmle.core.layout.form import NESTS, SUBNESTS
from blpmle.core.linalg import times

# Log odds are kept within this distance of zero, by precision. Beyond it, their squares would
# overflow or become subnormal, and arithmetic on subnormal numbers is very slow.
MAX_LOG_ODDS = {torch.float64: 150.0, torch.float32: 30.0}

# For the same reason, a nest's probability becomes zero when it is under this.
MIN_NEST_PROBABILITY = {torch.float64: 1e-80, torch.float32: 1e-17}

# U / λ for a group that is only padding. Its exponential is exactly zero at any λ.
EMPTY_GROUP_VALUE = -1e8


class Level(NamedTuple):
    """One level of H groups, whose n members are the products or the groups of the level below.

    Attributes:
        group: each member's group, with shape (B, n).
        membership: one where a group has a member, with shape (B, H, n).
        is_member: one for a member and zero for padding, with shape (B, n, 1).
        is_empty: one for a group that is only padding, with shape (B, H, 1).
        rho_place: the place in θ of each group's ρ, or K if its ρ is zero, with shape (B, H).
        products: one where a group holds a product, with shape (B, H, J).
        same_group: one where two products are in one group, with shape (B, J, J).
    """

    group: Tensor
    membership: Tensor
    is_member: Tensor
    is_empty: Tensor
    rho_place: Tensor
    products: Tensor
    same_group: Tensor

    def to_members(self, values: Tensor) -> Tensor:
        """Give each member its group's values, from (B, H, I) to (B, n, I). Padding gets zeros."""
        return torch.bmm(self.membership.mT, values)


class ChoiceWithin(NamedTuple):
    """The choice among the members of each group of one level.

    Attributes:
        level: the groups.
        scales: λ, with shape (B, H, 1).
        best: the largest U_h / λ in each group, with shape (B, H, I).
        log_odds: each member's U_h / λ less that largest one, with shape (B, n, I).
        odds: their exponentials, with zeros for padding.
        totals: the sum of the odds in each group, with shape (B, H, I).
    """

    level: Level
    scales: Tensor
    best: Tensor
    log_odds: Tensor
    odds: Tensor
    totals: Tensor

    def inclusive_values(self) -> Tensor:
        """Compute U_g, with shape (B, H, I)."""
        return self.scales * (self.best + self.totals.log())

    def member_probabilities(self, group_probabilities: Tensor | float = 1.0) -> Tensor:
        """Compute P(h | g) times the probability of g, (B, H, I), giving shape (B, n, I)."""
        return self.odds * self.level.to_members(group_probabilities / self.totals)

    def log_conditionals(self) -> Tensor:
        """Compute log P(h | g), with shape (B, n, I)."""
        return self.log_odds - self.level.to_members(self.totals.log())


class Nests:
    """The nests of B markets at θ, which has shape (B, K).

    Attributes:
        levels: the levels of groups, from the finest up. The logit has none.
        scales: λ for each level, with shape (B, H, 1).
        product_scales: for each level, the λ of each product's group, with shape (B, J). Padding
            has a λ of one.
    """

    def __init__(self, markets: Markets, theta: Tensor) -> None:
        self.markets = markets
        self.levels = _levels(markets)
        self.scales: list[Tensor] = []
        self.product_scales: list[Tensor] = []
        for level in self.levels:
            rho = pad(theta, (0, 1)).gather(1, level.rho_place)
            self.scales.append(1 - rho[..., None])
            self.product_scales.append(1 - times(level.products.mT, rho))

    def choices_within(self, values: Tensor, first_level: int = 0) -> list[ChoiceWithin]:
        """Work out the choices within groups, from one level up.

        Args:
            values: the inclusive values of that level's members, with shape (B, n, I). For the
                first level, they are the utilities.
            first_level: the level's number.

        Returns:
            The choice within the groups of that level, and of each level above it.
        """
        choices: list[ChoiceWithin] = []
        for level, scales in zip(self.levels[first_level:], self.scales[first_level:], strict=True):
            if choices:
                values = choices[-1].inclusive_values()
            scaled = values / scales.gather(1, level.group[..., None])
            # Subtracting each group's best keeps the exponentials from overflowing.
            shape = (len(scaled), scales.shape[1], scaled.shape[2])
            best = scaled.new_full(shape, EMPTY_GROUP_VALUE)
            group = level.group[..., None].expand_as(scaled)
            best = best.scatter_reduce(1, group, scaled.detach(), "amax")
            log_odds = (scaled - level.to_members(best)).clamp(min=-MAX_LOG_ODDS[scaled.dtype])
            odds = log_odds.exp() * level.is_member
            totals = torch.baddbmm(level.is_empty, level.membership, odds)
            choices.append(ChoiceWithin(level, scales, best, log_odds, odds, totals))
        return choices

    def probabilities(self, values: Tensor, first_level: int = 0) -> Tensor:
        """Compute the choice probabilities P from the utilities V, each with shape (B, J, I).

        With a `first_level`, both are those of that level's members, as in `choices_within`.
        """
        choices = self.choices_within(values, first_level)
        if choices:
            return nested_probabilities(choices)
        return nest_probabilities(values) if self.levels else logit_probabilities(values)

    def inclusive_values(self, utilities: Tensor) -> Tensor:
        """Compute the expected utility of each consumer's best choice, with shape (B, I)."""
        values = self.choices_within(utilities)[-1].inclusive_values() if self.levels else utilities
        return _with_outside_good(values).logsumexp(1)

    def within_share_terms(self) -> Tensor | float:
        """Compute Σ ρ log(observed share within the group) over the levels, with shape (B, J).

        If all consumers were alike, δ would be log s_j − log s_0 less these (Berry, 1994).
        """
        shares, padding = self.markets.shares, self.markets.padding
        member_shares = shares + padding
        total: Tensor | float = 0.0
        for level, scales in zip(self.levels, self.product_scales, strict=True):
            group_shares = times(level.same_group, shares) + padding
            total = total + (1 - scales) * (member_shares / group_shares).log()
            member_shares = group_shares
        return total


def logit_probabilities(values: Tensor) -> Tensor:
    """Compute exp(U_h) / (1 + Σ exp(U)) from values of shape (B, n, I), without overflow."""
    return _with_outside_good(values).softmax(1)[:, :-1]


def nest_probabilities(inclusive_values: Tensor) -> Tensor:
    """Compute the probability of each top-level nest from its inclusive value, as (B, H, I)."""
    least = MIN_NEST_PROBABILITY[inclusive_values.dtype]
    return torch.threshold(logit_probabilities(inclusive_values), least, 0.0)


def nested_probabilities(choices: Sequence[ChoiceWithin]) -> Tensor:
    """Multiply probabilities from the market down to the members of the first of the `choices`."""
    probabilities = nest_probabilities(choices[-1].inclusive_values())
    for choice in reversed(choices):
        probabilities = choice.member_probabilities(probabilities)
    return probabilities


def within_probabilities(choices: Sequence[ChoiceWithin]) -> list[Tensor]:
    """Compute each product's probability within its group at each level, each as (B, J, I)."""
    by_level: list[Tensor] = []
    for number, choice in enumerate(choices):
        within = choice.member_probabilities()
        if number > 0:
            groups_below = choices[number - 1].level.products
            within = by_level[-1] * torch.bmm(groups_below.mT, within)
        by_level.append(within)
    return by_level


def _with_outside_good(values: Tensor) -> Tensor:
    """Append the outside good's utility, which is zero, to values of shape (B, n, I)."""
    return pad(values, (0, 0, 0, 1))


def _levels(markets: Markets) -> list[Level]:
    """Lay out the groups of each level. That does not depend on θ, so it is done once."""
    if NESTS not in markets.form.places:
        return []
    if Level not in markets.memory:
        form = markets.form
        nest = markets.groups[NESTS]
        same_nest = nest[:, None] == nest[..., None]
        rho_places = form.place(NESTS)
        if form.has_rho_by_nest:
            # The nests that come after those with a ρ never hold two products.
            nest_rho = rho_places.start + nest.clamp(min=0)
            nest_rho = torch.where(nest_rho < rho_places.stop, nest_rho, len(form.names))
        else:
            nest_rho = torch.full_like(nest, rho_places.start)

        below = None
        levels = []
        if SUBNESTS in form.places:
            subnest = markets.groups[SUBNESTS]
            same_subnest = same_nest & (subnest[:, None] == subnest[..., None])
            subnest_rho = torch.full_like(nest, form.place(SUBNESTS).start)
            below = _level(markets, same_subnest, subnest_rho, None)
            levels.append(below)
        levels.append(_level(markets, same_nest, nest_rho, below))
        markets.memory[Level] = levels
    return markets.memory[Level]


def _level(markets: Markets, same: Tensor, rho_place: Tensor, below: Level | None) -> Level:
    """Number one level's groups in the order of their first products.

    Args:
        markets: the markets.
        same: whether two products are in one group, with shape (B, J, J).
        rho_place: the place in θ of the ρ of each product's group, with shape (B, J).
        below: the level whose groups are the members, or None if the products are.
    """
    same_group = same * markets.real[..., None]
    first_product = same_group.argmax(2)
    starts_group = first_product == torch.arange(same.shape[1])
    group = (starts_group.cumsum(1) - 1).gather(1, first_product)
    numbers = torch.arange(int(group.max()) + 1)[:, None]
    products = (group[:, None] == numbers) * markets.real[:, None]
    is_member = markets.real[..., None]
    membership = products
    if below is not None:
        group = group.gather(1, below.products.argmax(2))
        is_member = 1 - below.is_empty
        membership = (group[:, None] == numbers) * is_member.mT
    return Level(
        group=group,
        membership=membership,
        is_member=is_member,
        is_empty=1 - membership.amax(2, keepdim=True),
        rho_place=rho_place.gather(1, products.argmax(2)),
        products=products,
        same_group=same_group,
    )
