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
from blpmle.inputs.reading.table import from_frame
from blpmle.integration import default_rule
from blpmle.limits import MAX_PRODUCTS
from blpmle.parameters import arrange
from blpmle.parameters.nests import Nests
from blpmle.shocks.persistence import Persistence
from blpmle.shocks.tails import StudentTails

# The true parameters, unless the user gives others.
DEFAULT_TRUTH = {
    "alpha": 1.0,
    "sigma[x]": 2.0,
    "sigma[prices]": 0.0,
    "beta[Intercept]": -2.0,
    "beta[x]": 3.0,
    "gamma[Intercept]": 1.0,
    "gamma[x]": 1.0,
    "gamma[w]": 1.0,
}
# These parameters change the model, and are in the truth only if the user gives them.
OPTIONAL_PARAMETERS = ("sigma[prices, x]", "rho", "markup_scale", "ar[xi]", "ar[u]", "df")
# The names that a fit with correlated tastes gives to the two standard deviations.
CORRELATED_NAMES = {"sigma[x]": "sigma[x, x]", "sigma[prices]": "sigma[prices, prices]"}

# The covariance of the shocks (ξ, u).
SHOCK_COVARIANCE = np.array([[0.2, 0.05], [0.05, 0.1]])
# The standard deviations of the random part of a fixed effect, in demand and in costs.
EFFECT_SDS = np.array([0.5, 0.25])
# A fixed effect rises by this many of those standard deviations for each unit of its mean x.
EFFECT_SLOPE = 2
# The mean of x, which is uniform from zero to one.
MEAN_OF_X = 0.5
# With log costs, the default γ and the cost shock are multiplied by this, so that costs keep about
# the same size.
LOG_COST_SCALE = 1 / 3
# The number of nests. Products join them in turn, two at a time.
NEST_COUNT = 3
# The probability that a product is sold in a market.
PRESENCE = 0.7
# The most markets times products that can be simulated.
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
    """Simulate a products table in Bertrand-Nash equilibrium.

    The model is demand="1 + x + prices", random="0 + x" and cost="1 + x + w", where x and w are
    uniform and the shocks are normal. With a positive "sigma[prices]", add prices to `random`.

    Args:
        markets: the number of markets.
        firms: the number of firms.
        products: the number of products of each firm. Not all are sold in every market.
        parameters: true values by name, in place of the defaults. Some names change the model.
            "rho" adds nests, which are then in `nesting_ids`. "sigma[prices, x]" correlates the
            tastes. "ar[xi]" and "ar[u]" make the shocks persist by product, and "df" gives them
            Student's distribution. "markup_scale" multiplies the Bertrand markups.
        log_costs: whether the cost equation is for the log of marginal cost.
        effects: fixed effects in both equations, as `absorb` takes them, over the table's ids.
            They are correlated with x.
        seed: the seed of the random draws.

    Returns:
        A table with the columns market_ids, firm_ids, product_ids, shares, prices, x and w. The
        true parameters are in its `.attrs["parameters"]`.
    """
    markets = whole("markets", markets, 1)
    product_count = whole("firms", firms, 1) * whole("products", products, 1)
    if product_count > MAX_PRODUCTS or markets * product_count > MAX_ROWS:
        raise InputError(
            f"The limits are {MAX_PRODUCTS:,} products in a market and {MAX_ROWS:,} in all."
        )
    cost_scale = LOG_COST_SCALE if log_costs else 1.0
    truth = _read_truth({} if parameters is None else parameters, cost_scale)
    rng = np.random.default_rng(whole("seed", seed, 0))

    market, product = _draw_rows(rng, markets, product_count)
    firm = product // products
    table = pd.DataFrame(
        {"market_ids": market + 1, "firm_ids": firm + 1, "product_ids": product + 1}
    )
    x, w = rng.uniform(size=(2, len(market)))
    xi, u = _draw_shocks(rng, market, product, truth) + _draw_effects(rng, table, effects, x)

    regressors = np.column_stack([np.ones_like(x), x, w])
    delta = regressors[:, :2] @ [truth["beta[Intercept]"], truth["beta[x]"]] + xi
    gamma = [truth["gamma[Intercept]"], truth["gamma[x]"], truth["gamma[w]"]]
    cost_index = regressors @ gamma + cost_scale * u
    costs = np.exp(cost_index) if log_costs else cost_index

    nests = product // 2 % NEST_COUNT
    starting_prices = costs + 1 / truth["alpha"]  # about the logit's markup for a small firm
    sample = _sample(truth, market, firm, nests, regressors, starting_prices)
    shares, prices = _solve_equilibrium(sample, truth, delta, costs)

    if "rho" in truth:
        table = table.assign(nesting_ids=nests + 1)
    table = table.assign(shares=shares, prices=prices, x=x, w=w)
    table.attrs["parameters"] = truth
    return table


def _read_truth(given: Mapping[str, float], cost_scale: float) -> dict[str, float]:
    """The default parameters with the user's in their place, under the names that a fit gives."""
    truth = {
        name: cost_scale * value if name.startswith("gamma") else value
        for name, value in DEFAULT_TRUTH.items()
    }
    known = [*DEFAULT_TRUTH, *OPTIONAL_PARAMETERS]
    short_names = {long: short for short, long in CORRELATED_NAMES.items()}
    for key, value in given.items():
        name = short_names.get(key, key)
        if name not in known:
            raise InputError(f"There is no parameter {name!r}. They are {', '.join(known)}.")
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(f"{name} must be a finite number, not {value!r}.")
        truth[name] = float(value)

    if truth["alpha"] <= 0 or min(truth["sigma[x]"], truth["sigma[prices]"]) < 0:
        raise InputError("alpha must be positive, and no sigma can be negative.")
    if not 0 <= truth.get("rho", 0) <= Nests.bounds[1]:
        raise InputError(f"rho must be from 0 to {Nests.bounds[1]}.")
    is_stationary = all(abs(truth.get(name, 0)) < 1 for name in Persistence.names)
    has_variance = truth.get("df", np.inf) > 2
    if not (is_stationary and has_variance):
        raise InputError("Each ar must be between -1 and 1, and df must be over 2.")

    if "sigma[prices, x]" in truth:
        return {CORRELATED_NAMES.get(name, name): value for name, value in truth.items()}
    return truth


def _draw_rows(rng: np.random.Generator, markets: int, products: int) -> tuple[Codes, Codes]:
    """The market and the product of each row. Every market has at least one product."""
    draws = rng.uniform(size=(markets, products))
    is_sold = (draws < PRESENCE) | (draws == draws.min(1, keepdims=True))
    market, product = np.nonzero(is_sold)
    return market, product


def _draw_shocks(
    rng: np.random.Generator, market: Codes, product: Codes, truth: Mapping[str, float]
) -> Array:
    """Draw ξ and u, with shape (2, N), from the distribution that `fit_mle` assumes.

    The innovations are scaled so that neither persistence nor heavy tails changes a shock's
    variance.
    """
    components: list[Component] = [Persistence(product, market)]
    values = [truth.get(name, 0.0) for name in Persistence.names]
    innovation_shares = 1 - np.square(values)
    sigma = SHOCK_COVARIANCE * np.sqrt(np.outer(innovation_shares, innovation_shares))
    if "df" in truth:
        components.append(StudentTails())
        values.append(truth["df"])
        sigma = sigma * (1 - 2 / truth["df"])
    process = Process(len(market), components)
    return process.draw(process.coordinates(np.array(values), sigma), rng).T


def _draw_effects(rng: np.random.Generator, ids: pd.DataFrame, text: str | None, x: Array) -> Array:
    """Draw the sum of each row's fixed effects in demand and in costs, with shape (2, N)."""
    total = np.zeros((2, len(x)))
    if text is None:
        return total
    if not isinstance(text, str):
        raise InputError(f"`effects` must be text such as 'market_ids + firm_ids', not {text!r}.")
    for codes in read_effects(from_frame("ids", ids), text, []).factors:
        group_means = np.bincount(codes, x - MEAN_OF_X) / np.bincount(codes)
        standardised = rng.standard_normal((2, len(group_means))) + EFFECT_SLOPE * group_means
        total += EFFECT_SDS[:, None] * standardised[:, codes]
    return total


def _sample(
    truth: Mapping[str, float],
    market: Codes,
    firm: Codes,
    nests: Codes,
    regressors: Array,
    prices: Array,
) -> Sample:
    """The markets at trial prices, before their shares are known. The regressors are 1, x and w."""
    options = {
        "cost": "",
        "correlated": "sigma[prices, x]" in truth,
        "nests": "nesting_ids" if "rho" in truth else None,
        "markup_scale": truth.get("markup_scale", 1),
    }
    random_terms = {"x": regressors[:, 1], "prices": prices}
    statement = Statement(options, market, prices, random_terms, {}, lambda _: nests)

    rule = default_rule(len(random_terms))
    # The first row is what α multiplies in each consumer's coefficient on price.
    nodes = np.vstack([-np.ones(len(rule.weights)), rule.nodes.T])
    market_count = int(market.max()) + 1
    return Sample(
        market=market,
        firm=firm,
        shares=np.zeros_like(prices),
        prices=prices,
        demand=regressors[:, :2],
        cost=regressors,
        weights=[rule.weights] * market_count,
        **arrange(statement, [nodes] * market_count),
    )


def _solve_equilibrium(
    sample: Sample, truth: Mapping[str, float], delta: Array, costs: Array
) -> tuple[Array, Array]:
    """The shares and prices at which every firm's first-order conditions hold."""
    batch = Batch([sample])
    theta = np.array([truth[name] for name in sample.form.names])
    equilibrium = solve_prices(batch, theta[None], batch.by_row([delta]), batch.by_row([costs]))
    failed = np.flatnonzero(~equilibrium.solved[0])
    if len(failed):
        raise SolverError(
            f"No equilibrium was found in market {listing(failed + 1)}. If sigma[prices] is over "
            "a fifth of alpha, some consumers like high prices: lower it."
        )
    return equilibrium.shares[0], equilibrium.prices[0]
