"""One data set as plain arrays: what the tables become, and what the estimators start from."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from blpmle.core.arrays import STORAGE_ERROR, Array, Codes, members
from blpmle.core.layout.effects import Effects
from blpmle.core.layout.form import ALPHA, OUTPUT, Form
from blpmle.core.layout.survey import Survey

# A row is taken to be fitted exactly if least squares fits it in this many random columns.
EXACT_FIT_TRIALS = 3


@dataclass(frozen=True)
class Sample:
    """A checked data set of N rows in T markets. Results follow the order of its rows.

    Attributes:
        form: the model's functional form.
        market: each row's market, from 0 to T − 1. Every market has a row.
        firm: each row's owner. Only equality within a market matters.
        shares: the market shares, with shape (N,).
        prices: the prices, with shape (N,).
        demand: X, the regressors of mean utility other than price. It has full rank.
        cost: W, the regressors of marginal cost. It has full rank.
        characteristics: the x that each of the C tastes multiplies, with shape (N, C). For a
            taste on price, it is the form's `price_function` of the price.
        nodes: for each market, an array with a column for each consumer. Its first C rows are
            the tastes' ν. Any others are demographics that a block of θ or a survey reads.
            Markets that have the same consumers share one array.
        weights: for each market, its consumers' weights. They sum to more than its shares do.
        ownership: for each market, a matrix over its rows in their order, with a unit diagonal.
            Entry (j, k) is the weight that the firm which prices j puts on the profit from k.
            If these are given, they take the place of `firm`.
        groups: codes by row that blocks of θ read, such as nests, by the block's kind.
        effects: the absorbed effects of demand and of costs.
        data: columns that blocks of θ read, each with shape (N, ·), by the block's kind.
        survey: any micro moments. They are dropped when the rows, prices or shares change.
    """

    form: Form
    market: Codes
    firm: Codes
    shares: Array
    prices: Array
    demand: Array
    cost: Array
    characteristics: Array
    nodes: Sequence[Array]
    weights: Sequence[Array]
    ownership: Sequence[Array] | None = None
    groups: Mapping[str, Codes] = field(default_factory=dict)
    effects: tuple[Effects, Effects] = field(default_factory=lambda: (Effects(), Effects()))
    data: Mapping[str, Array] = field(default_factory=dict)
    survey: Survey | None = None

    # Rows and markets

    def market_rows(self) -> list[Codes]:
        """Return the rows of each market."""
        return members(self.market)

    @cached_property
    def most_products(self) -> int:
        """The largest number of products in a market."""
        return int(np.bincount(self.market).max())

    def owners(self, market: int, rows: Codes) -> Array:
        """Return the ownership matrix O of a market, given all of its rows."""
        if self.ownership is not None:
            return self.ownership[market]
        firm = self.firm[rows]
        return (firm[:, None] == firm).astype(np.float64)

    @cached_property
    def median_price(self) -> float:
        """The median absolute price, which serves as the unit of money."""
        return float(np.median(np.abs(self.prices)))

    def take(self, rows: Codes) -> "Sample":
        """Return the given rows, which must be in rising order, and the markets that have any."""
        market = np.unique(self.market[rows], return_inverse=True)[1]
        return self.regrouped(rows, market)

    def regrouped(self, rows: Codes, market: Codes) -> "Sample":
        """Put some rows into new markets, each of which is all or part of an old one.

        Args:
            rows: the rows to keep. They may repeat, in different new markets.
            market: the new market of each.

        Returns:
            The new sample, in which each market has the consumers of its old one.
        """
        old_rows = [rows[positions] for positions in members(market)]
        old_markets = [self.market[own_rows[0]] for own_rows in old_rows]
        ownership = None
        if self.ownership is not None:
            market_rows = self.market_rows()
            ownership = []
            for old_market, own_rows in zip(old_markets, old_rows, strict=True):
                kept = np.searchsorted(market_rows[old_market], own_rows)
                ownership.append(self.ownership[old_market][np.ix_(kept, kept)])
        return Sample(
            form=self.form,
            market=market,
            firm=self.firm[rows],
            shares=self.shares[rows],
            prices=self.prices[rows],
            demand=self.demand[rows],
            cost=self.cost[rows],
            characteristics=self.characteristics[rows],
            nodes=[self.nodes[old_market] for old_market in old_markets],
            weights=[self.weights[old_market] for old_market in old_markets],
            ownership=ownership,
            groups={name: codes[rows] for name, codes in self.groups.items()},
            effects=(self.effects[0].take(rows), self.effects[1].take(rows)),
            data={name: columns[rows] for name, columns in self.data.items()},
        )

    # The linear equations

    def absorbed(self, demand: Array, cost: Array) -> tuple[Array, Array]:
        """Absorb demand's effects from one set of columns, and the cost equation's from another."""
        return self.effects[0].absorb(demand), self.effects[1].absorb(cost)

    def unexplained(self, side: int, columns: Array) -> Array:
        """Regress columns on an equation's effects and regressors, and return the residuals.

        Args:
            side: 0 for demand, or 1 for costs.
            columns: the dependent variables, with a row for each of the sample's.
        """
        effects = self.effects[side]
        regressors = (self.demand, self.cost)[side]
        basis, _ = np.linalg.qr(effects.absorb(regressors))
        absorbed = effects.absorb(columns)
        return absorbed - basis @ (basis.T @ absorbed)

    @cached_property
    def exactly_fitted(self) -> np.ndarray:
        """A mask, with shape (2, N), of the rows that each equation fits whatever their shocks are.

        Such a row has a leverage of one, usually because it is alone in an effect or in a dummy.
        Without a cost equation, both masks are demand's.
        """
        rows = len(self.market)
        may_have_dummies = not (self.demand.all() and self.cost.all())
        if not (any(self.effects) or may_have_dummies):
            return np.zeros((2, rows), bool)
        trials = np.random.default_rng(0).standard_normal((rows, EXACT_FIT_TRIALS))
        demand = self.unexplained(0, trials)
        cost = self.unexplained(1, trials) if self.form.supply else demand
        return np.abs([demand, cost]).max(2) < STORAGE_ERROR

    # Consumers

    @property
    def most_consumers(self) -> int:
        """The largest number of consumers in a market."""
        return max(map(len, self.weights))

    @cached_property
    def distinct_consumers(self) -> list[tuple[int, int]]:
        """For each distinct set of consumers, one market that has it, and how many markets do."""
        identities = list(zip(map(id, self.nodes), map(id, self.weights), strict=True))
        market_with = {identity: market for market, identity in enumerate(identities)}
        return [(market_with[identity], count) for identity, count in Counter(identities).items()]

    def with_normal_tastes(self, nodes: Array, normal: Array) -> Array:
        """Give consumers other draws of their normal tastes.

        Args:
            nodes: the consumers, laid out as in `self.nodes`.
            normal: their standard normal draws, with shape (I, random coefficients).

        Returns:
            A copy of `nodes` with those draws in the rows of σ and of any correlations.
        """
        form = self.form
        nodes = nodes.copy()
        nodes[form.place("sigma")] = normal.T
        nodes[form.place("correlation")] = nodes[form.pairs[1]]
        return nodes

    def without_normal_tastes(self, market: int) -> Array:
        """Return a market's consumers with zeros for their normal tastes."""
        return self.with_normal_tastes(self.nodes[market], np.zeros((1, len(self.form.random))))

    def average(self, function: Callable[[Array], Array]) -> Array:
        """Average a function of ν over each market's consumers, and then equally over markets.

        Args:
            function: takes ν, with shape (C, I), and returns an array whose last axis is I.
        """
        totals = []
        for market, count in self.distinct_consumers:
            weights = self.weights[market]
            values = function(self.nodes[market][self.form.tastes])
            totals.append(values @ weights * (count / weights.sum()))
        return np.sum(totals, axis=0) / len(self.nodes)

    def node_moments(self, power: int) -> Array:
        """Return the mean of each taste's ν raised to a power, with shape (C,)."""
        return self.remembered(power, lambda sample: sample.average(lambda nodes: nodes**power))

    def tastes(self, theta: Array, market: int) -> Array:
        """Return each consumer's coefficient on each characteristic, with shape (C, I).

        The coefficient is θ_c ν_ic. If the price coefficient is lognormal, α's row is multiplied by
        the exponential of the sum of the other tastes for price, whose own rows are zero.
        """
        form = self.form
        tastes = theta[form.tastes, None] * self.nodes[market][form.tastes]
        if form.lognormal:
            price_shifters = np.flatnonzero(form.on_price & ~form.mask("alpha"))
            tastes[ALPHA] *= np.exp(tastes[price_shifters].sum(0))
            tastes[price_shifters] = 0
        return tastes

    def price_slopes(self, theta: Array, market: int) -> Array:
        """Return the derivative of each consumer's utility in price, with shape (I,)."""
        return self.form.on_price[self.form.tastes] @ self.tastes(theta, market)

    def remembered(self, name: object, function: Callable[["Sample"], Array]) -> Array:
        """Return a copy of `function(self)`, which is computed only once for each name."""
        if name not in self._cache:
            self._cache[name] = function(self)
        return self._cache[name].copy()

    @cached_property
    def _cache(self) -> dict[object, Array]:
        return {}

    @property
    def output(self) -> Array:
        """The cost equation's regressor in output: each quantity or its log, with shape (N,)."""
        quantities = self.data[OUTPUT][:, 0] * self.shares
        return np.log(quantities) if self.form.log_output else quantities


def at_outcome(sample: Sample, prices: Array, shares: Array) -> Sample:
    """Return the sample at other prices and shares. Those may end in a batch's padding."""
    rows = slice(len(sample.market))
    on_price = sample.form.on_price[sample.form.tastes]
    price_column = sample.form.price_function.column(prices[rows])
    return replace(
        sample,
        prices=prices[rows],
        shares=shares[rows],
        characteristics=np.where(on_price, price_column[:, None], sample.characteristics),
        survey=None,
    )
