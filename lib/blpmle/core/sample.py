"""One data set as plain arrays: what the tables become, and what the estimators start from."""

from collections.abc import Sequence
from dataclasses import dataclass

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
        order = np.argsort(self.market, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.market))[:-1])

    def node_moments(self, power: int) -> Array:
        """(K,) the mean of ν to a power, over each market's consumers and then over markets."""
        pairs = list(zip(self.nodes, self.weights, strict=True))
        distinct = {(id(nu), id(w)): (nu, w) for nu, w in pairs}
        means = {key: nu**power @ w / w.sum() for key, (nu, w) in distinct.items()}
        return np.mean([means[id(nu), id(w)] for nu, w in pairs], axis=0)

    def tastes(self, theta: Array, market: int) -> Array:
        """(K, I) each consumer's coefficient on each characteristic."""
        tastes = theta[:, None] * self.nodes[market]
        if self.form.lognormal:
            shifters = np.flatnonzero(self.form.on_price)[1:]
            tastes[0] *= np.exp(tastes[shifters].sum(0))
            tastes[shifters] = 0
        return tastes
