"""Expectations over consumers' first and second choices.

A consumer ranks j first and k second if k is the best without j, but is not the best with it. So

    P(j, k) = P_k without j − P_k = P_k (R_jk − 1).

Removing j multiplies the probability of k by a ratio R_jk, which depends on k only through the
smallest group that holds both products. Under the logit that is the market, and R = 1 / (1 − P_j).
docs/kernel.md derives the ratios for nests. Summing over k is therefore one matrix product for each
level of groups, and needs no array of consumers × products × products.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from blpmle.core.layout import Array, Markets, Sample
from blpmle.core.layout.expressions import evaluate, parsed
from blpmle.core.layout.separation import Axes, Terms, axes_of
from blpmle.core.linalg import times
from blpmle.core.market.autodiff import gradient
from blpmle.core.market.demand import Demand
from blpmle.core.market.nests import within_probabilities

# A group counts as emptied if removing a product leaves it less than this part of its odds. The
# derivatives divide by the square of that part.
LEAST_REMAINDER = 1e-100

Factors = tuple[str, ...]


class ChoicePairs:
    """The first and second choices in B markets, for the functions of a sample's survey.

    An axis of choices has length 1 + J, with the outside good first.

    Args:
        sample: the data, which have a survey.
        demand: that of some of its markets, in double precision.
    """

    def __init__(self, sample: Sample, demand: Demand) -> None:
        self._demand = demand
        self._markets = demand.markets
        self._variables = _stacked_variables(sample, demand.markets)
        self._factors: dict[str, Tensor] = {}
        self._sums_over_second: dict[tuple[Factors, Factors], Tensor] = {}

    def total(self, terms: Terms) -> Tensor:
        """Compute Σ_i w_i Σ_j Σ_k P_i(j, k) f(i, j, k) for f the sum of some terms, as (B,)."""
        totals = []
        for term in terms:
            key = term.pair, term.second
            if key not in self._sums_over_second:
                self._sums_over_second[key] = self._sum_over_second(*key)
            by_first = self._sums_over_second[key] * self._product(term.first)[:, :, 0]
            totals.append((by_first.sum(1) * self._markets.weights).sum(1))
        return torch.stack(totals).sum(0)

    def _sum_over_second(self, pair: Factors, second: Factors) -> Tensor:
        """Compute Σ_k P_i(j, k) h(j, k) b(i, k), with shape (B, 1 + J, I)."""
        probabilities = self._probabilities
        if not pair and not second:
            return probabilities
        choices = probabilities.shape[1]
        h = self._product(pair).expand(-1, choices, choices, -1)
        b = self._product(second)[:, 0]

        def masked_sum(masked_h: Tensor, values: Tensor) -> Tensor:
            if masked_h.shape[3] == 1:
                return masked_h[..., 0] @ values
            return (masked_h * values[:, None]).sum(2)

        # The second choice of someone who buys nothing is the best of the products.
        of_non_buyers = probabilities[:, :1] * masked_sum(h[:, :1], b * self._if_buying)
        weighted = b * probabilities
        by_level = [
            gains * masked_sum(mask[..., None] * h[:, 1:], weighted) for mask, gains in self._levels
        ]
        return torch.cat([of_non_buyers, torch.stack(by_level).sum(0)], dim=1)

    def _product(self, factors: Factors) -> Tensor:
        """Multiply some factors, giving a shape that broadcasts to (B, 1 + J, 1 + J, I).

        A factor may be undefined for a choice that its moment's condition rules out, as log(x) is
        for the outside good. It is taken to be zero there.
        """
        result = self._markets.weights.new_ones(1, 1, 1, 1)
        for text in factors:
            if text not in self._factors:
                values = np.nan_to_num(evaluate(text, self._variables), nan=0, posinf=0, neginf=0)
                self._factors[text] = torch.as_tensor(values)
            result = result * self._factors[text]
        return result

    @cached_property
    def _within(self) -> list[Tensor]:
        """Each product's probability within its nest at each level, and then among all products."""
        demand = self._demand
        choices = demand.nests.choices_within(demand.utilities)
        if not choices:
            return [demand.utilities.softmax(1)]
        within = within_probabilities(choices)
        of_nests = choices[-1].inclusive_values().softmax(1)
        return [*within, within[-1] * torch.bmm(choices[-1].level.products.mT, of_nests)]

    @cached_property
    def _if_buying(self) -> Tensor:
        """The choice probabilities when the outside good is removed."""
        return _with_outside_good(self._within[-1])

    @cached_property
    def _probabilities(self) -> Tensor:
        """P, with shape (B, 1 + J, I)."""
        demand = self._demand
        outside = (-demand.nests.inclusive_values(demand.utilities)).exp()
        return torch.cat([outside[:, None], demand.probabilities], dim=1)

    @cached_property
    def _levels(self) -> list[tuple[Tensor, Tensor]]:
        """For each level from the market down, a mask and R − 1.

        The mask, with shape (B, J, 1 + J), marks the choices whose smallest group in common with
        the product is at that level. R − 1 has shape (B, J, I).
        """
        levels = []
        ratio: Tensor | None = None
        for mask, remainder, odds_ratio in reversed(list(self._removals())):
            # This multiplies the probability of the product's own group. The market's stays one.
            group_ratio = 1.0 if ratio is None else ratio * odds_ratio
            ratio = group_ratio / remainder
            levels.append((mask, ratio - 1))
        return levels

    def _removals(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Follow the removal of each product from its finest group up to the market.

        Yields:
            The level's mask; the part of the group's total odds that remains, or one if none does;
            and what then multiplies the group's own odds in the group above it.
        """
        real = self._markets.real
        nests = self._demand.nests
        inside_groups = [torch.diag_embed(real), *(level.same_group for level in nests.levels)]
        groups = [pad(same, (1, 0)) for same in inside_groups]
        groups.append(real[..., None] * pad(real, (1, 0), value=1)[:, None])
        within = [*map(_with_outside_good, self._within[:-1]), self._probabilities]
        scales = [*nests.product_scales, torch.ones_like(real), torch.ones_like(real)]

        odds_ratio: Tensor | None = None
        steps = zip(pairwise(groups), within, pairwise(scales), strict=True)
        for (below, same), probabilities, (scale, scale_above) in steps:
            mask = same - below
            # Adding up what stays is exact where subtracting from one would lose every digit.
            remainder = mask @ probabilities
            if odds_ratio is not None:
                remainder = remainder + (below @ probabilities) * odds_ratio
            is_emptied = remainder < LEAST_REMAINDER
            remainder = remainder.masked_fill(is_emptied, 1)
            odds_ratio = (remainder ** (scale / scale_above)[..., None]).masked_fill(is_emptied, 0)
            yield mask, remainder, odds_ratio


def second_choice_sums(sample: Sample, markets: Markets, theta: Tensor, delta: Tensor) -> Tensor:
    """Compute those of a survey's 2M sums that read second choices, with their derivatives.

    Args:
        sample: the data, which have the survey.
        markets: some of its markets.
        theta: θ for each market, with shape (B, K).
        delta: δ and its derivatives in θ, with shape (B, J, 1 + K).

    Returns:
        The sums, with shape (B, 2 M, 1 + K). Any other sum is zero.
    """
    survey = sample.survey
    assert survey is not None
    weights = survey.sum_weights[:, markets.market.numpy()] * survey.is_of_second_choices[:, None]
    sums = torch.zeros(len(theta), len(weights), delta.shape[2], dtype=torch.float64)
    if not weights.any():
        return sums

    with torch.inference_mode(False), torch.enable_grad():
        # Selecting makes copies, and autograd accepts those although it refuses the originals.
        covered = torch.from_numpy(np.flatnonzero(weights.any(0)))
        delta = delta[covered].double()
        step = torch.zeros_like(delta[:, 0, 1:], requires_grad=True)
        demand = Demand(
            markets.select(covered).to(torch.float64),
            theta[covered].double() + step,
            delta[..., 0] + times(delta[..., 1:], step),
        )
        pairs = ChoicePairs(sample, demand)
        found = {}
        for number in np.flatnonzero(weights.any(1)).tolist():
            total = torch.from_numpy(weights[number])[covered] * pairs.total(
                survey.summands[number]
            )
            found[number] = torch.column_stack([total.detach(), gradient(total, step)])
    for number, with_derivatives in found.items():
        sums[covered, number] = with_derivatives
    return sums


def _with_outside_good(values: Tensor) -> Tensor:
    """Put zeros for the outside good before values of shape (B, J, I)."""
    return pad(values, (0, 0, 1, 0))


def _stacked_variables(sample: Sample, markets: Markets) -> dict[str, Array]:
    """Stack the survey's variables over the markets, with zeros for padding."""
    assert sample.survey is not None
    count, products = markets.rows.shape
    full_shape = 1 + products, 1 + products, markets.weights.shape[1]
    stacked: dict[str, Array] = {}
    for b, (market, rows) in enumerate(
        zip(markets.market.tolist(), markets.rows.numpy(), strict=True)
    ):
        for name, values in sample.survey.variables(sample, market, rows[rows >= 0]).items():
            if name not in stacked:
                axes = axes_of(parsed(name))
                varies = (axis in axes for axis in (Axes.FIRST, Axes.SECOND, Axes.AGENT))
                stacked[name] = np.zeros((count, *np.where(list(varies), full_shape, 1)))
            stacked[name][b][tuple(map(slice, values.shape))] = values
    return stacked
