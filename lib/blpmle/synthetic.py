"""Simulated markets in equilibrium, for trying the estimators where the truth is known."""

from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd

from blpmle.arguments import whole
from blpmle.caller import entry
from blpmle.core.distributions.component import Component
from blpmle.core.distributions.process import Process
from blpmle.core.layout import Array, Batch, Codes, Sample, Statement
from blpmle.core.market.equilibrium import solve_prices
from blpmle.errors import InputError, SolverError, listing
from blpmle.inputs.products.groups import read_effects
from blpmle.inputs.reading.limits import MAX_PRODUCTS
from blpmle.inputs.reading.table import from_frame
from blpmle.integration import default_rule
from blpmle.parameters import arrange
from blpmle.parameters.nests import Nests
from blpmle.shocks.persistence import Persistence
from blpmle.shocks.tails import Tails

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
# These change the model, and are in the truth only if they are given.
EXTRAS = ("sigma[prices, x]", "rho", "ar[xi]", "ar[u]", "df")
IDS = ("market_ids", "firm_ids", "product_ids")
EFFECTS = np.array([0.5, 0.25])  # their standard deviations, in demand and in costs
NESTS = 3
# Log costs get a third of the usual index, which keeps costs of a like size.
LOG_SCALE = 1 / 3
SHOCKS = np.array([[0.2, 0.05], [0.05, 0.1]])  # the covariance of (ξ, u)
PRESENCE = 0.7  # the chance that a product is sold in a market
MAX_ROWS = 10_000_000


@entry
def simulate(
    markets: int = 40,
    firms: int = 5,
    products: int = 3,
    *,
    parameters: Mapping[str, float] | None = None,
    log_costs: bool = False,
    effects: str | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """A products table in Bertrand-Nash equilibrium, with the truth in `.attrs["parameters"]`.

    The model is demand="1 + x + prices", random="0 + x" and cost="1 + x + w", where x and w are
    uniform and the shocks are normal. With a positive "sigma[prices]", add prices to `random`.

    Args:
        markets, firms: how many of each.
        products: how many each firm has. Not all are sold in every market.
        parameters: true values by name, in place of the defaults. These change the model:
            "rho" for nests, which are then in `nesting_ids`; "sigma[prices, x]" for correlated
            tastes; "ar[xi]" and "ar[u]" for shocks that persist by product; "df" for Student's.
        effects: fixed effects in both equations, as `absorb` takes them, over the table's ids.
            They are correlated with x.
        log_costs: whether the cost equation is for the log of marginal cost.
    """
    shape = whole("markets", markets, 1), whole("firms", firms, 1) * whole("products", products, 1)
    if shape[1] > MAX_PRODUCTS or shape[0] * shape[1] > MAX_ROWS:
        raise InputError(
            f"The limits are {MAX_PRODUCTS:,} products in a market and {MAX_ROWS:,} in all."
        )
    scale = LOG_SCALE if log_costs else 1.0
    truth = _truth({} if parameters is None else parameters, scale)
    beta, gamma = (
        [x for name, x in truth.items() if name.startswith(k)] for k in ("beta", "gamma")
    )
    correlated, nested = "sigma[prices, x]" in truth, "rho" in truth
    diagonal = {f"sigma[{x}]": f"sigma[{x}, {x}]" for x in ("x", "prices") if correlated}
    named = {diagonal.get(name, name): value for name, value in truth.items()}

    rng = np.random.default_rng(whole("seed", seed, 0))
    chances = rng.uniform(size=shape)
    market, product = np.nonzero((chances < PRESENCE) | (chances == chances.min(1, keepdims=True)))
    x, w = rng.uniform(size=(2, len(market)))
    ids = pd.DataFrame(
        dict(zip(IDS, (market + 1, product // products + 1, product + 1), strict=True))
    )
    xi, u = _shocks(rng, market, product, truth) + _effects(rng, ids, effects, x)
    regressors = np.column_stack([np.ones_like(x), x, w])
    index = regressors @ gamma + scale * u
    costs = np.exp(index) if log_costs else index

    rule, start, nests = default_rule(2), costs + 1 / truth["alpha"], product // 2 % NESTS
    options = {"cost": "", "correlated": correlated, "nests": "nesting_ids" if nested else None}
    statement = Statement(options, market, start, {"x": x, "prices": start}, {}, lambda _: nests)
    sample = Sample(
        market=market,
        firm=product // products,
        shares=np.zeros_like(x),
        prices=start,
        demand=regressors[:, :2],
        cost=regressors,
        weights=[rule.weights] * markets,
        **arrange(statement, [np.vstack([-np.ones(len(rule.weights)), rule.nodes.T])] * markets),
    )
    batch, theta = Batch([sample]), np.array([named[name] for name in sample.form.names])
    delta = batch.by_row([sample.demand @ beta + xi])
    equilibrium = solve_prices(batch, theta[None], delta, batch.by_row([costs]))
    if len(failed := np.flatnonzero(~equilibrium.solved[0])):
        raise SolverError(
            f"No equilibrium was found in market {listing(failed + 1)}. If sigma[prices] is over "
            "a fifth of alpha, some consumers like high prices: lower it."
        )
    table = ids.assign(nesting_ids=nests + 1) if nested else ids
    table = table.assign(shares=equilibrium.shares[0], prices=equilibrium.prices[0], x=x, w=w)
    table.attrs["parameters"] = named
    return table


def _shocks(
    rng: np.random.Generator, market: Codes, product: Codes, truth: Mapping[str, float]
) -> Array:
    """(2, N) from the law that `fit_mle` assumes. Each shock's variance stays that of SHOCKS."""
    values = [truth.get("ar[xi]", 0.0), truth.get("ar[u]", 0.0)]
    parts: list[Component] = [Persistence(product, market)]
    sigma = SHOCKS * np.sqrt(np.outer(*[1 - np.square(values)] * 2))
    if df := truth.get("df"):
        parts, values, sigma = [*parts, Tails()], [*values, df], sigma * (1 - 2 / df)
    process = Process(len(market), parts)
    return process.draw(process.coordinates(np.array(values), sigma), rng).T


def _effects(rng: np.random.Generator, ids: pd.DataFrame, text: str | None, x: Array) -> Array:
    total = np.zeros((2, len(x)))
    if not isinstance(text, str | None):
        raise InputError(f"`effects` must be text such as 'market_ids + firm_ids', not {text!r}.")
    for codes in [] if text is None else read_effects(from_frame("ids", ids), text, []).factors:
        means = np.bincount(codes, x - 0.5) / np.bincount(codes)
        total += EFFECTS[:, None] * (rng.standard_normal((2, len(means))) + 2 * means)[:, codes]
    return total


def _truth(given: Mapping[str, float], cost_scale: float) -> dict[str, float]:
    truth = {name: x * (cost_scale if name.startswith("gamma") else 1) for name, x in TRUTH.items()}
    for key, value in given.items():
        name = {"sigma[x, x]": "sigma[x]", "sigma[prices, prices]": "sigma[prices]"}.get(key, key)
        if name not in (*TRUTH, *EXTRAS):
            raise InputError(
                f"There is no parameter {name!r}. They are {', '.join([*TRUTH, *EXTRAS])}."
            )
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(f"{name} must be a finite number, not {value!r}.")
        truth[name] = float(value)
    if truth["alpha"] <= 0 or min(truth["sigma[x]"], truth["sigma[prices]"]) < 0:
        raise InputError("alpha must be positive, and no sigma can be negative.")
    if not 0 <= truth.get("rho", 0) <= Nests.bounds[1]:
        raise InputError(f"rho must be from 0 to {Nests.bounds[1]}.")
    if max(abs(truth.get(name, 0)) for name in EXTRAS[2:4]) >= 1 or truth.get("df", 3) <= 2:
        raise InputError("Each ar must be between -1 and 1, and df must be over 2.")
    return truth
