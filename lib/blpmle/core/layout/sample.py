"""One data set as plain arrays: what the tables become, and what the estimators start from."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from blpmle.core.arrays import STORED, Array, Codes, members
from blpmle.core.layout.effects import Effects
from blpmle.core.layout.form import ALPHA, OUTPUT, Form
from blpmle.core.layout.survey import Survey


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
    characteristics: Array  # (N, C) x
    # T arrays (C + ·, I_t): ν, and then any traits that blocks or a survey read. A rule that
    # markets share is one object.
    nodes: Sequence[Array]
    weights: Sequence[Array]  # T arrays (I_t,), not negative, summing to more than the shares
    # T arrays (J_t, J_t) over the market's rows in their order, with a unit diagonal: entry
    # (j, k) is the weight that the firm pricing j puts on the profit from k. Overrides `firm`.
    ownership: Sequence[Array] | None = None
    groups: Mapping[str, Codes] = field(default_factory=dict)  # (N,) each, for blocks of θ to read
    effects: tuple[Effects, Effects] = field(default_factory=lambda: (Effects(), Effects()))
    data: Mapping[str, Array] = field(default_factory=dict)  # (N, ·) each, like `groups`
    survey: Survey | None = None  # it is lost with any change in the rows or their outcomes

    def take(self, rows: Codes) -> "Sample":
        """The given rows, in rising order, and the markets that have any."""
        return self.regrouped(rows, np.unique(self.market[rows], return_inverse=True)[1])

    def regrouped(self, rows: Codes, market: Codes) -> "Sample":
        """The given rows in new markets, each of which is part of an old one."""
        chosen, old, ownership = [rows[part] for part in members(market)], self.market_rows(), None
        markets = [self.market[part[0]] for part in chosen]
        if self.ownership is not None:
            places = map(np.searchsorted, (old[t] for t in markets), chosen)
            ownership = [
                self.ownership[t][np.ix_(k, k)] for t, k in zip(markets, places, strict=True)
            ]
        names = "firm", "shares", "prices", "demand", "cost", "characteristics"
        return replace(
            self,
            market=market,
            nodes=[self.nodes[t] for t in markets],
            weights=[self.weights[t] for t in markets],
            ownership=ownership,
            groups={name: codes[rows] for name, codes in self.groups.items()},
            data={name: columns[rows] for name, columns in self.data.items()},
            survey=None,
            effects=(self.effects[0].take(rows), self.effects[1].take(rows)),
            **{name: getattr(self, name)[rows] for name in names},
        )

    def absorbed(self, demand: Array, cost: Array) -> tuple[Array, Array]:
        """What each equation's effects leave of its columns."""
        return self.effects[0].absorb(demand), self.effects[1].absorb(cost)

    def unexplained(self, side: int, columns: Array) -> Array:
        """What least squares on an equation's effects and regressors leaves of columns."""
        effects = self.effects[side]
        basis, left = (
            np.linalg.qr(effects.absorb((self.demand, self.cost)[side]))[0],
            effects.absorb(columns),
        )
        return left - basis @ (basis.T @ left)

    @cached_property
    def exact(self) -> np.ndarray:
        """(2, N) the rows that an equation fits whatever their shocks are, as it does one that is
        alone in an effect or a dummy. Without a cost equation, demand's stand for both."""
        if not any(self.effects) and self.demand.all() and self.cost.all():  # so there is no dummy
            return np.zeros((2, len(self.market)), bool)
        probes = np.random.default_rng(0).standard_normal((len(self.market), 3))
        left = [self.unexplained(side, probes) for side in range(1 + self.form.supply)]
        return np.abs([left[0], left[-1]]).max(2) < STORED

    def joined(self, observed: Array, normal: Array) -> Array:
        """(C, I) consumers, from the other rows of their ν and their normal tastes, (I, ·)."""
        nodes, form = observed.copy(), self.form
        nodes[form.place("sigma")] = normal.T
        nodes[form.place("correlation")] = nodes[form.pairs[1]]
        return nodes

    def observed(self, market: int) -> Array:
        """A market's ν, with zeros for the normal tastes."""
        return self.joined(self.nodes[market], np.zeros((1, len(self.form.random))))

    @property
    def most_consumers(self) -> int:
        return max(map(len, self.weights))

    def market_rows(self) -> list[Codes]:
        return members(self.market)

    def owners(self, market: int, rows: Codes) -> Array:
        """O, for a market and its rows."""
        firm = self.firm[rows]
        return 1.0 * (firm[:, None] == firm) if self.ownership is None else self.ownership[market]

    @cached_property
    def rules(self) -> list[tuple[int, int]]:
        """For each distinct set of consumers, a market that has it and how many markets do."""
        keys = list(zip(map(id, self.nodes), map(id, self.weights), strict=True))
        holders = {key: t for t, key in enumerate(keys)}
        return [(holders[key], count) for key, count in Counter(keys).items()]

    def average(self, function: Callable[[Array], Array]) -> Array:
        """The mean of a function of ν, over each market's consumers and then over markets."""
        weights, tastes = self.weights, self.form.tastes
        means = [
            function(self.nodes[t][tastes]) @ weights[t] * (n / weights[t].sum())
            for t, n in self.rules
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
        """(C,) the mean of ν to a power."""
        return self.remembered(power, lambda sample: sample.average(lambda nodes: nodes**power))

    def tastes(self, theta: Array, market: int) -> Array:
        """(C, I) each consumer's coefficient on each characteristic."""
        tastes = theta[self.form.tastes, None] * self.nodes[market][self.form.tastes]
        if self.form.lognormal:
            shifters = np.flatnonzero(self.form.on_price & ~self.form.mask("alpha"))
            tastes[ALPHA] *= np.exp(tastes[shifters].sum(0))
            tastes[shifters] = 0
        return tastes

    def price_slopes(self, theta: Array, market: int) -> Array:
        """(I,) each consumer's ∂V/∂p."""
        return self.form.on_price[self.form.tastes] @ self.tastes(theta, market)

    @property
    def output(self) -> Array:
        """(N,) h(s), the cost equation's term in output."""
        quantities = self.data[OUTPUT][:, 0] * self.shares
        return np.log(quantities) if self.form.log_output else quantities

    def with_output(self, theta: Array, costs: Array, sign: int = 1) -> Array:
        """Marginal costs, from those at h = 0. A sign of −1 does the reverse."""
        if OUTPUT not in self.form.places:
            return costs
        shift = sign * theta[self.form.place(OUTPUT)] * self.output
        return costs * np.exp(shift) if self.form.log_costs else costs + shift

    def average_costs(self, theta: Array, marginal: Array) -> Array:
        """The mean of marginal cost over each product's units. NaN if it has none."""
        if OUTPUT not in self.form.places:
            return marginal
        (slope,) = theta[self.form.place(OUTPUT)]
        if not self.form.log_costs:
            return marginal - slope * (1 if self.form.log_output else self.output / 2)
        if self.form.log_output:
            return marginal / (1 + slope if slope > -1 else np.nan)
        return marginal * special.exprel(-slope * self.output)


def at_outcome(sample: Sample, prices: Array, shares: Array) -> Sample:
    """The sample with other prices and shares, which may end in a batch's padding."""
    prices, shares = prices[: len(sample.market)], shares[: len(sample.market)]
    on_price = sample.form.on_price[sample.form.tastes]
    characteristics = np.where(on_price, prices[:, None], sample.characteristics)
    return replace(
        sample, prices=prices, shares=shares, characteristics=characteristics, survey=None
    )
