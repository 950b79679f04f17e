"""Small random markets in equilibrium, for tests of the numerical core."""

import numpy as np
import torch

from blpmle.core.layout import Batch, Form, Sample, at_outcome
from blpmle.core.market.equilibrium import solve_prices
from blpmle.parameters.tastes import Price, Sigmas

KINDS = ("fixed", "normal", "income", "lognormal", "cross_owned")


def economy(seed=0, kind="normal", log_costs=False, sizes=(7, 1, 4, 12, 9, 5)):
    """A sample in equilibrium, with its true θ, δ and costs.

    Rows are shuffled, and markets differ in their products, agents and total weight.
    """
    rng = np.random.default_rng(seed)
    market = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    count = len(market)
    x, w = rng.uniform(size=(2, count))
    terms = ("x",) if kind in ("fixed", "income") else ("x", "prices")
    blocks = Price(("alpha",), ("prices",)), Sigmas(tuple(f"sigma[{x}]" for x in terms), terms)
    theta = np.array([1.2, 1.5, 0.15])[: 1 + len(terms)]
    nodes, weights = [], []
    for t in range(len(sizes)):
        draws = rng.standard_normal((len(theta), 12 + t % 3)).clip(-2.5, 2.5)
        draws[0] = -np.exp(0.3 * draws[0]) if kind == "income" else -1
        nodes.append(draws)
        weights.append(rng.uniform(0.5, 1.3, draws.shape[1]) / draws.shape[1])
    firm, ownership = rng.integers(3, size=count), None
    if kind == "cross_owned":
        stakes = np.array([[1, 0.3, 0], [0.1, 1, 0], [0, 0.5, 1]])
        ownership = [stakes[np.ix_(*[firm[market == t]] * 2)] for t in range(len(sizes))]
    index = 1 + 0.5 * x + 0.5 * w + 0.15 * rng.standard_normal(count)
    costs = np.exp(index - 0.5) if log_costs else 1 + index
    delta = -1 + 2 * x + 0.4 * rng.standard_normal(count)
    draft = Sample(
        Form(blocks, kind == "lognormal", log_costs),
        market,
        firm,
        shares=np.zeros(count),
        prices=costs + 1,
        demand=np.c_[np.ones(count), x],
        cost=np.c_[np.ones(count), w, x**2],
        characteristics=np.c_[costs + 1, x, costs + 1][:, : len(theta)],
        nodes=nodes,
        weights=weights,
        ownership=ownership,
    )
    return at_outcome(draft, *equilibrium(draft, theta, delta, costs)), theta, delta, costs


def equilibrium(sample, theta, delta, costs):
    """Prices and shares."""
    by_row = (torch.tensor(values)[None] for values in (delta, costs))
    found = solve_prices(Batch([sample]), theta[None], *by_row)
    assert found.solved.all()
    return found.prices[0], found.shares[0]


def central_differences(function, at, step=1e-5):
    """The Jacobian of a function, with the derivative's index last."""
    columns = [(function(at + h) - function(at - h)) / (2 * step) for h in step * np.eye(len(at))]
    return np.stack(columns, -1)
