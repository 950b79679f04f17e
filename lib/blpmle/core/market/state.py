"""What a model implies at given parameters: substitution, pass-through and surplus."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from blpmle.core.layout import Array, Batch, Sample
from blpmle.core.layout.markets import stack
from blpmle.core.market.demand import Demand
from blpmle.core.market.implied import evaluate
from blpmle.core.market.supply import Supply
from blpmle.core.market.systems import demand_at


@dataclass(frozen=True, eq=False)
class State:
    """A sample's markets at θ, with the δ and costs that rationalise its shares and prices."""

    sample: Sample
    theta: Array
    delta: Array  # (N,)
    costs: Array  # (N,)
    batch: Batch | None = None  # of the sample, if one is at hand

    def moved(self, theta: Array) -> "State":
        """The same shares and prices at a nearby θ. NaN where shares cannot be inverted."""
        point, guess = torch.tensor(theta)[None], torch.tensor(self.delta)[None]
        priced = replace(self.sample, form=replace(self.sample.form, supply=True), survey=None)
        terms = evaluate(Batch([priced]), torch.tensor([0]), point, guess)
        keep = 1.0 if terms.inverted.all() else np.nan
        delta, costs = terms.outcomes[0, 0].numpy(), terms.costs[0].numpy()
        return State(self.sample, theta, delta * keep, costs * keep)

    @property
    def base_costs(self) -> Array:
        """Those at h = 0, as an equilibrium takes them."""
        return self.sample.with_output(self.theta, self.costs, -1)

    def probabilities(self, market: int) -> Array:
        return self.demand(market).probabilities[0].numpy()

    def elasticities(self, market: int) -> Array:
        """Entry (j, k) is d log s_j / d log p_k."""
        return self.demand(market).elasticities()[0].numpy()

    def diversion_ratios(self, market: int) -> Array:
        """Entry (j, k) is −(∂s_k/∂p_j) / (∂s_j/∂p_j). The diagonal is that of the outside good."""
        slopes = self.demand(market).by_price[0].numpy().T
        ratios = -slopes / np.diag(slopes)[:, None]
        np.fill_diagonal(ratios, slopes.sum(1) / np.diag(slopes))
        return ratios

    def passthrough(self, market: int) -> Array:
        """Entry (j, k) is dp_j / dc_k."""
        return Supply(self.demand(market)).passthrough()[0].numpy()

    def shares(self) -> Array:
        return self._by_row(lambda demand: demand.shares)

    def own_elasticities(self) -> Array:
        return self._by_row(lambda demand: demand.own_elasticities())

    def best_utilities(self) -> Array:
        """(N,) each product's utility to the consumer who likes it most, without ε."""

        def best(demand: Demand) -> Tensor:
            is_padding = demand.markets.weights[:, None] == 0
            return demand.utilities.masked_fill(is_padding, -torch.inf).amax(2)

        return self._by_row(best)

    @cached_property
    @torch.inference_mode()
    def concave(self) -> np.ndarray:
        """(T,) whether every firm's second-order condition holds at a market's prices."""
        concave = np.empty(len(self.sample.nodes), bool)
        for demand in self.demands():
            concave[demand.markets.market.numpy()] = Supply(demand).is_concave().numpy()
        return concave

    def consumer_surplus(self) -> Array:
        """Σ_i w_i (inclusive value) / (−a_i) for each market (Small and Rosen, 1981)."""
        surplus = np.empty(len(self.sample.nodes))
        for demand in self.demands():
            markets = demand.markets
            inclusive = demand.inclusive_values()
            # A padded agent has no weight and no slope.
            each = torch.where(markets.weights > 0, markets.weights * inclusive / -demand.slopes, 0)
            surplus[markets.market.numpy()] = each.sum(1).numpy()
        return surplus

    def demand(self, market: int) -> Demand:
        rows = np.flatnonzero(self.sample.market == market)
        markets = stack([self.sample], [(0, market, rows)])
        return demand_at(
            markets, torch.tensor(self.theta)[None], torch.tensor(self.delta[rows])[None]
        )

    def ownership(self, market: int) -> Array:
        """The matrix O under which a market's prices are set, with any conduct, (J, J)."""
        return Supply(self.demand(market)).ownership[0].numpy()

    def demands(self) -> Iterator[Demand]:
        """The demand of all markets, in stacked chunks of bounded size.

        A chunk's `markets.rows`, (B, J), holds the sample's row of each product, or −1 for padding.
        Its `markets.market`, (B,), holds the number of each market. States whose samples have the
        same markets and numbers of consumers yield the same chunks.
        """
        theta, delta = torch.tensor(self.theta)[None], torch.tensor(self.delta)[None]
        for points, markets in (self.batch or Batch([self.sample])).chunks(torch.tensor([0])):
            yield demand_at(markets, theta[points], markets.gather(delta, points))

    def _by_row(self, quantity: Callable[[Demand], Tensor]) -> Array:
        values = torch.zeros(1, len(self.delta) + 1, dtype=torch.float64)
        for demand in self.demands():
            demand.markets.scatter(quantity(demand), demand.markets.sample, values)
        return values[0, :-1].numpy()
