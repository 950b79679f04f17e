"""Simulated markets in equilibrium, for trying the estimators where the truth is known."""

from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd

from blpmle.core.layout.panel import Panel
from blpmle.core.layout.sample import Form, Sample
from blpmle.core.market.equilibrium import solve_prices
from blpmle.errors import InputError, SolverError
from blpmle.estimation.options import whole
from blpmle.inputs import MAX_PRODUCTS
from blpmle.inputs.reading.messages import listing
from blpmle.integration import default_rule

TRUTH = {
    "alpha": 1.0,
    "sigma[x]": 2.0,
    "sigma[prices]": 0.0,
    "beta[Intercept]": -2.0,
    "beta[x]": 3.0,
    "gamma[Intercept]": 1.0,
    "gamma[x]": 1.0,
    "gamma[w]": 1.0,
}
# Log costs get a third of the usual index, which keeps costs of a like size.
LOG_SCALE = 1 / 3
SHOCKS = np.array([[0.2, 0.05], [0.05, 0.1]])  # the covariance of (ξ, u)
PRESENCE = 0.7  # the chance that a product is sold in a market
MAX_ROWS = 10_000_000


def simulate(
    markets: int = 40,
    firms: int = 5,
    products: int = 3,
    *,
    parameters: Mapping[str, float] | None = None,
    log_costs: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """A products table in Bertrand-Nash equilibrium, with the truth in `.attrs["parameters"]`.

    The model is demand="1 + x + prices", random="0 + x" and cost="1 + x + w", where x and w are
    uniform and the shocks are normal. With a positive "sigma[prices]", add prices to `random`.

    Args:
        markets, firms: how many of each.
        products: how many each firm has. Not all are sold in every market.
        parameters: true values by name, in place of the defaults.
        log_costs: whether the cost equation is for the log of marginal cost.
    """
    shape = whole("markets", markets, 1), whole("firms", firms, 1) * whole("products", products, 1)
    if shape[1] > MAX_PRODUCTS or shape[0] * shape[1] > MAX_ROWS:
        raise InputError(
            f"The limits are {MAX_PRODUCTS:,} products in a market and {MAX_ROWS:,} in all."
        )
    scale = LOG_SCALE if log_costs else 1.0
    truth = _truth({} if parameters is None else parameters, scale)
    theta, beta, gamma = np.split(np.array(list(truth.values())), [3, 5])

    rng = np.random.default_rng(whole("seed", seed, 0))
    chances = rng.uniform(size=shape)
    market, product = np.nonzero((chances < PRESENCE) | (chances == chances.min(1, keepdims=True)))
    x, w = rng.uniform(size=(2, len(market)))
    xi, u = np.linalg.cholesky(SHOCKS) @ rng.standard_normal((2, len(market)))
    regressors = np.column_stack([np.ones_like(x), x, w])
    index = regressors @ gamma + scale * u
    costs = np.exp(index) if log_costs else index

    rule, start = default_rule(2), costs + 1 / theta[0]
    sample = Sample(
        form=Form(on_price=(True, False, True), sigmas=2, log_costs=log_costs),
        market=market,
        firm=product // products,
        shares=np.zeros_like(x),
        prices=start,
        demand=regressors[:, :2],
        cost=regressors,
        characteristics=np.column_stack([start, x, start]),
        nodes=[np.vstack([-np.ones(len(rule.weights)), rule.nodes.T])] * markets,
        weights=[rule.weights] * markets,
    )
    panel = Panel([sample])
    delta = panel.by_row([sample.demand @ beta + xi])
    equilibrium = solve_prices(panel, theta[None], delta, panel.by_row([costs]))
    if len(failed := np.flatnonzero(~equilibrium.solved[0])):
        raise SolverError(
            f"No equilibrium was found in market {listing(failed + 1)}. If sigma[prices] is over "
            "a fifth of alpha, some consumers like high prices: lower it."
        )
    table = pd.DataFrame(
        {
            "market_ids": market + 1,
            "firm_ids": sample.firm + 1,
            "product_ids": product + 1,
            "shares": equilibrium.shares[0],
            "prices": equilibrium.prices[0],
            "x": x,
            "w": w,
        }
    )
    table.attrs["parameters"] = truth
    return table


def _truth(given: Mapping[str, float], cost_scale: float) -> dict[str, float]:
    truth = {name: x * (cost_scale if name.startswith("gamma") else 1) for name, x in TRUTH.items()}
    for name, value in given.items():
        if name not in truth:
            raise InputError(f"There is no parameter {name!r}. They are {', '.join(truth)}.")
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(f"{name} must be a finite number, not {value!r}.")
        truth[name] = float(value)
    if truth["alpha"] <= 0 or min(truth["sigma[x]"], truth["sigma[prices]"]) < 0:
        raise InputError("alpha must be positive, and no sigma can be negative.")
    return truth
