"""What a model implies at given parameters: substitution, pass-through and surplus."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from blpmle.core.layout import Array, Batch, Sample
from blpmle.core.layout.stacking import stack
from blpmle.core.market import costs as cost_functions
from blpmle.core.market.demand import Demand
from blpmle.core.market.implied import evaluate
from blpmle.core.market.routes import demand_at, supply_at, without_bookkeeping


@dataclass(frozen=True, eq=False)
class State:
    """A sample's markets at θ, with the δ and costs that rationalise its shares and prices.

    A method that takes a `market` takes its number, and orders its J products as their rows are.

    Attributes:
        sample: the data.
        theta: θ, with shape (K,).
        delta: the mean utilities, with shape (N,).
        costs: the marginal costs, with shape (N,).
        batch: a batch of the sample alone, if one is at hand. Otherwise one is built when needed.
    """

    sample: Sample
    theta: Array
    delta: Array
    costs: Array
    batch: Batch | None = None

    def moved(self, theta: Array) -> "State":
        """Rationalise the same shares and prices at a nearby θ, with costs even for demand alone.

        If any market's shares cannot be inverted there, all of δ and the costs are NaN.
        """
        form = replace(self.sample.form, supply=True)
        batch = Batch([replace(self.sample, form=form, survey=None)])
        guess = torch.tensor(self.delta)[None]
        (implied,) = evaluate(batch, torch.tensor([0]), torch.tensor(theta)[None], guess)
        delta, costs = implied.outcomes.numpy().copy()
        if not implied.inverted.all():
            delta[:] = costs[:] = np.nan
        return State(self.sample, theta, delta, costs)

    @property
    def base_costs(self) -> Array:
        """The costs without any term in output, which `solve_prices` takes, with shape (N,)."""
        return cost_functions.base_costs(self.sample, self.theta, self.costs)

    # One market

    def demand(self, market: int) -> Demand:
        """Return one market's demand, as a stack of one."""
        rows = np.flatnonzero(self.sample.market == market)
        markets = stack([self.sample], [(0, market, rows)])
        theta = torch.tensor(self.theta)[None]
        return demand_at(markets, theta, torch.tensor(self.delta[rows])[None])

    def probabilities(self, market: int) -> Array:
        """Compute each consumer's choice probabilities, with shape (J, I)."""
        return self.demand(market).probabilities[0].numpy()

    def elasticities(self, market: int) -> Array:
        """Compute the matrix whose entry (j, k) is d log q_j / d log p_k, for the sales q."""
        return self.demand(market).elasticities()[0].numpy()

    def diversion_ratios(self, market: int) -> Array:
        """Compute the matrix whose entry (j, k) is −(∂q_k/∂p_j) / (∂q_j/∂p_j).

        Its diagonal holds the diversion to the outside good.
        """
        slopes = self.demand(market).sales_by_price[0].numpy().T
        own_slopes = np.diag(slopes)
        ratios = -slopes / own_slopes[:, None]
        np.fill_diagonal(ratios, slopes.sum(1) / own_slopes)
        return ratios

    def passthrough(self, market: int) -> Array:
        """Compute the matrix whose entry (j, k) is dp_j / dc_k."""
        return supply_at(self.demand(market)).passthrough()[0].numpy()

    def ownership(self, market: int) -> Array:
        """Return the ownership matrix O under which prices are set, with any conduct."""
        return supply_at(self.demand(market)).ownership[0].numpy()

    # All markets

    def demands(self, wanted: np.ndarray | None = None) -> Iterator[Demand]:
        """Yield the demand of all markets, or of those in a mask, in chunks of bounded size.

        A chunk's `markets.rows`, (B, J), holds the sample's row of each product, or −1 for padding.
        Its `markets.market`, (B,), holds the number of each market. States whose samples have the
        same markets and numbers of consumers yield the same chunks.
        """
        theta = torch.tensor(self.theta)[None]
        delta = torch.tensor(self.delta)[None]
        batch = self.batch or Batch([self.sample])
        for points, markets in batch.chunks(torch.tensor([0])):
            if wanted is not None:
                kept = torch.from_numpy(np.flatnonzero(wanted[markets.market.numpy()]))
                points, markets = points[kept], markets.select(kept)
            if len(points):
                yield demand_at(markets, theta[points], markets.gather(delta, points))

    def shares(self) -> Array:
        """Compute the predicted shares, with shape (N,)."""
        return self._by_row(lambda demand: demand.shares)

    def own_elasticities(self) -> Array:
        """Compute d log q_j / d log p_j, with shape (N,)."""
        return self._by_row(lambda demand: demand.own_elasticities())

    def best_utilities(self) -> Array:
        """Compute each product's utility to the consumer who likes it most, without ε, as (N,)."""

        def best(demand: Demand) -> Tensor:
            is_padding = demand.markets.weights[:, None] == 0
            return demand.utilities.masked_fill(is_padding, -torch.inf).amax(2)

        return self._by_row(best)

    @cached_property
    def concave(self) -> np.ndarray:
        """Whether every firm's second-order condition holds in each market, with shape (T,)."""
        with without_bookkeeping(self.sample.form):
            return self._by_market(lambda demand: supply_at(demand).is_concave(), bool)

    @property
    def inelastic(self) -> np.ndarray:
        """Whether demand is too inelastic for a firm's problem to have a solution, as (T,).

        That happens only under log price with unit demand. The plain logit's second-order condition
        then holds exactly when α is over one, and it is the test for any other model too.
        """
        if not self.sample.form.price_function.needs_elastic_demand:
            return np.zeros(len(self.sample.nodes), bool)
        return ~self.concave

    @property
    def founded_costs(self) -> Array:
        """The costs, with NaN in the markets that are `inelastic`, with shape (N,)."""
        return np.where(self.inelastic[self.sample.market], np.nan, self.costs)

    def consumer_surplus(self) -> Array:
        """Compute each market's consumer surplus, per unit of its size, with shape (T,)."""
        return self._by_market(lambda demand: demand.consumer_surplus(), float)

    def _by_row(self, quantity: Callable[[Demand], Tensor]) -> Array:
        values = torch.zeros(1, len(self.delta) + 1, dtype=torch.float64)
        for demand in self.demands():
            demand.markets.scatter(quantity(demand), demand.markets.sample, values)
        return values[0, :-1].numpy()

    def _by_market(self, quantity: Callable[[Demand], Tensor], dtype: type) -> np.ndarray:
        values: np.ndarray = np.empty(len(self.sample.nodes), dtype)
        for demand in self.demands():
            values[demand.markets.market.numpy()] = quantity(demand).numpy()
        return values
