"""One data set as plain arrays: what the tables become, and what the estimators start from."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Codes = NDArray[np.int64]


@dataclass(frozen=True)
class Form:
    """The functional form of a model.

    Consumer i's utility from product j is δ_j + Σ_k x_jk θ_k ν_ik, with δ = X β + ξ. Price
    always enters through the sum: θ_0 is α, x_j0 is the price, and ν_i0 is −1, or −1 / income.
    Then come the σ, whose ν are standard normal nodes, and the π, whose ν are demographics.

    With `lognormal`, the terms on price combine as α ν_i0 exp(Σ_{k>0} θ_k ν_ik), not as a sum.
    """

    on_price: tuple[bool, ...]  # for each θ_k, whether x_k is the price; the first is True
    sigmas: int  # θ_1 … θ_sigmas are standard deviations, bounded below by zero
    lognormal: bool = False
    log_costs: bool = False
    system: str = "logit"  # a name in `market.systems`


@dataclass(frozen=True)
class Sample:
    """A checked data set. Rows may come in any order; results follow that order."""

    form: Form
    market: Codes  # (N,) 0 … T−1, each used
    firm: Codes  # (N,) equal codes within a market mean one owner
    shares: Array  # (N,)
    prices: Array  # (N,)
    demand: Array  # (N, ·) X, of full rank and without the price
    cost: Array  # (N, ·) W, of full rank
    characteristics: Array  # (N, K) x
    nodes: Sequence[Array]  # T arrays (K, I_t) of ν; a rule that markets share is one object
    weights: Sequence[Array]  # T arrays (I_t,), not negative, summing to more than the shares
    # T arrays (J_t, J_t) over the market's rows in their order, with a unit diagonal: entry
    # (j, k) is the weight that the firm pricing j puts on the profit from k. Overrides `firm`.
    ownership: Sequence[Array] | None = None

    def market_rows(self) -> list[Codes]:
        """The rows of each market, in their order."""
        order, ends = np.argsort(self.market, kind="stable"), np.bincount(self.market).cumsum()
        return [order[first:end] for first, end in pairwise([0, *ends.tolist()])]

    @cached_property
    def rules(self) -> list[tuple[int, int]]:
        """For each distinct set of consumers, a market that has it and how many markets do."""
        keys = list(zip(map(id, self.nodes), map(id, self.weights), strict=True))
        holders = {key: t for t, key in enumerate(keys)}
        return [(holders[key], count) for key, count in Counter(keys).items()]

    def average(self, function: Callable[[Array], Array]) -> Array:
        """The mean of a function of ν, over each market's consumers and then over markets."""
        weights = self.weights
        means = [
            function(self.nodes[t]) @ weights[t] * (n / weights[t].sum()) for t, n in self.rules
        ]
        return np.sum(means, axis=0) / len(self.nodes)

    @cached_property
    def median_price(self) -> float:
        return float(np.median(np.abs(self.prices)))

    def node_moments(self, power: int) -> Array:
        """(K,) the mean of ν to a power."""
        return self.average(lambda nodes: nodes**power)

    def tastes(self, theta: Array, market: int) -> Array:
        """(K, I) each consumer's coefficient on each characteristic."""
        tastes = theta[:, None] * self.nodes[market]
        if self.form.lognormal:
            shifters = np.flatnonzero(self.form.on_price)[1:]
            tastes[0] *= np.exp(tastes[shifters].sum(0))
            tastes[shifters] = 0
        return tastes


def at_outcome(sample: Sample, prices: Array, shares: Array) -> Sample:
    """The sample with other prices and shares, which may end in a panel's padding."""
    prices, shares = prices[: len(sample.market)], shares[: len(sample.market)]
    characteristics = np.where(sample.form.on_price, prices[:, None], sample.characteristics)
    return replace(sample, prices=prices, shares=shares, characteristics=characteristics)
