"""One data set as plain arrays: what the tables become, and what the estimators start from."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from blpmle.core.layout.effects import Effects

Array = NDArray[np.float64]
Codes = NDArray[np.int64]


@dataclass(frozen=True)
class Form:
    """The functional form of a model.

    Consumer i's utility from product j is δ_j + Σ_k x_jk θ_k ν_ik, with δ = X β + ξ. Price
    always enters through the sum: θ_0 is α, x_j0 is the price, and ν_i0 is −1, or −1 / income.
    Then come the σ, whose ν are standard normal nodes; for correlated tastes the rest of their
    Cholesky factor, whose ν repeat those nodes; and the π, whose ν are demographics. With nests
    the last of θ is ρ, whose x and ν are zero.

    With `lognormal`, the terms on price combine as α ν_i0 exp(Σ_{k>0} θ_k ν_ik), not as a sum.
    """

    on_price: tuple[bool, ...]  # for each θ_k, whether x_k is the price; the first is True
    sigmas: int  # θ_1 … θ_sigmas are standard deviations, bounded below by zero
    lognormal: bool = False
    log_costs: bool = False
    system: str = "logit"  # a name in `market.systems`
    supply: bool = True  # whether there is a cost equation; without one, W has no column
    # For each θ after the σ that lies under the factor's diagonal, the σ of its row and column.
    pairs: tuple[tuple[int, int], ...] = ()

    @property
    def nested(self) -> bool:
        return self.system == "nested"

    @property
    def copies(self) -> slice:
        """Where the `pairs` are in θ."""
        return slice(1 + self.sigmas, 1 + self.sigmas + len(self.pairs))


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
    nests: Codes | None = None  # (N,)
    effects: tuple[Effects, Effects] = field(default_factory=lambda: (Effects(), Effects()))

    def take(self, rows: Codes) -> "Sample":
        """The given rows, in rising order, and the markets that have any."""
        markets, market = np.unique(self.market[rows], return_inverse=True)
        names = "firm", "shares", "prices", "demand", "cost", "characteristics"
        ownership = None
        if self.ownership is not None:
            kept, members = np.isin(np.arange(len(self.market)), rows), self.market_rows()
            ownership = [self.ownership[t][np.ix_(*[kept[members[t]]] * 2)] for t in markets]
        return replace(
            self,
            market=market,
            nodes=[self.nodes[t] for t in markets],
            weights=[self.weights[t] for t in markets],
            ownership=ownership,
            nests=None if self.nests is None else self.nests[rows],
            effects=(self.effects[0].take(rows), self.effects[1].take(rows)),
            **{name: getattr(self, name)[rows] for name in names},
        )

    def absorbed(self, demand: Array, cost: Array) -> tuple[Array, Array]:
        """What each equation's effects leave of its columns."""
        return self.effects[0].absorb(demand), self.effects[1].absorb(cost)

    def with_consumers(self, nodes: Sequence[Array], weights: Sequence[Array]) -> "Sample":
        """The sample on other nodes. Their rows for correlated tastes are filled in place."""
        for block in {id(block): block for block in nodes}.values() if self.form.pairs else ():
            block[self.form.copies] = block[[column for _, column in self.form.pairs]]
        return replace(self, nodes=nodes, weights=weights)

    def observed(self, market: int) -> Array:
        """A market's ν without the normal tastes, and with zeros for their copies."""
        nodes = self.nodes[market].copy()
        nodes[self.form.copies] = 0
        return np.delete(nodes, slice(1, 1 + self.form.sigmas), 0)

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

    @cached_property
    def _memory(self) -> dict[object, Array]:
        return {}

    def remembered(self, name: object, function: Callable[["Sample"], Array]) -> Array:
        """A copy of a small function of the sample, which is computed once."""
        if name not in self._memory:
            self._memory[name] = function(self)
        return self._memory[name].copy()

    def node_moments(self, power: int) -> Array:
        """(K,) the mean of ν to a power."""
        return self.remembered(power, lambda sample: sample.average(lambda nodes: nodes**power))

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
