"""The scenarios of Lewis, Ozaltun and Zervas (2021, section 4), and one with log costs."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import special

from blpmle.core.layout import Array, Batch, Sample, Statement, at_outcome
from blpmle.core.market.equilibrium import solve_prices
from blpmle.errors import SolverError
from blpmle.integration import gauss_hermite
from blpmle.parameters import arrange

MARKETS = 20
FIRMS = (2, 5, 10)  # in a market
PRODUCTS = (3, 4, 5)  # of a firm
STARTS = 3
POINTS = 9  # of the Gauss-Hermite rule, in each dimension
REPLICATIONS = {"full": 1_000, "quick": 10}
TRUTH = {"alpha": 1.0, "sigma[x]": 3.0, "sigma[prices]": 0.2}
THETA = np.array(list(TRUTH.values()))
BETA = (-7.0, 6.0)


@dataclass(frozen=True)
class Scenario:
    """How the data are made, and what the estimators assume."""

    label: str
    covariance: tuple[float, float, float]  # var ξ, cov(ξ, u), var u
    laplace: bool = False
    gamma: tuple[float, float, float] = (2.0, 1.0, 0.2)
    log_costs: bool = False
    assumes_log_costs: bool = False
    assumes_single_products: bool = False


_NONE, _LOW = (0.2, 0.0, 0.2), (0.2, 0.1, 0.2)
SCENARIOS = {
    "no_covariance": Scenario("No covariance", _NONE),
    "low_covariance": Scenario("Low covariance", _LOW),
    "high_covariance": Scenario("High covariance", (0.3, 0.2, 0.3)),
    "laplace_no_covariance": Scenario("Laplace, no covariance", _NONE, laplace=True),
    "laplace_low_covariance": Scenario("Laplace, low covariance", _LOW, laplace=True),
    "supply_misspecified": Scenario("Supply misspecified", _LOW, assumes_log_costs=True),
    "ownership_misspecified": Scenario(
        "Ownership misspecified", _LOW, assumes_single_products=True
    ),
    "log_costs": Scenario(
        "Log costs",
        (0.2, 0.05, 0.05),
        gamma=(0.5, 0.5, 0.2),
        log_costs=True,
        assumes_log_costs=True,
    ),
}


@dataclass(frozen=True)
class Replication:
    """One data set in equilibrium, with its random starts."""

    truth: Sample  # with the true ownership and form of costs
    sample: Sample  # as the estimators see it
    delta: Array
    costs: Array
    starts: Array
    residual: float  # of the equilibrium's first-order conditions, over shares


def generate(seed: int, scenario: str, indices: Sequence[int]) -> list[Replication]:
    """The given replications. Each depends only on the seed, the scenario's name and its index."""
    design = SCENARIOS[scenario]
    key = zlib.crc32(scenario.encode())
    drafts = [_draw(np.random.default_rng([seed, key, index]), design) for index in indices]
    batch = Batch([draft.truth for draft in drafts])
    equilibrium = solve_prices(
        batch,
        np.tile(THETA, (len(drafts), 1)),
        batch.by_row([draft.delta for draft in drafts]),
        batch.by_row([draft.costs for draft in drafts]),
    )
    replications = []
    for r, (index, draft) in enumerate(zip(indices, drafts, strict=True)):
        if not equilibrium.solved[r].all():
            markets = np.flatnonzero(~equilibrium.solved[r]).tolist()
            raise SolverError(f"{scenario} {index}: no equilibrium was found in markets {markets}.")
        truth = at_outcome(draft.truth, equilibrium.prices[r], equilibrium.shares[r])
        sample = replace(
            truth,
            form=replace(truth.form, log_costs=design.assumes_log_costs),
            firm=np.arange(len(truth.firm)) if design.assumes_single_products else truth.firm,
        )
        residual = float(equilibrium.residual[r].max())
        replications.append(replace(draft, truth=truth, sample=sample, residual=residual))
    return replications


def draw_errors(rng: np.random.Generator, design: Scenario, count: int) -> Array:
    """(ξ, u), as (2, count). Laplace marginals keep the variances, under a Gaussian copula."""
    var_xi, covariance, var_u = design.covariance
    correlation = covariance / np.sqrt(var_xi * var_u)
    errors = rng.standard_normal((2, count))
    errors[1] = correlation * errors[0] + np.sqrt(1 - correlation**2) * errors[1]
    if design.laplace:
        errors = -np.sign(errors) * np.log(2 * special.ndtr(-np.abs(errors))) / np.sqrt(2)
    return errors * np.sqrt([[var_xi], [var_u]])


@cache
def _consumers() -> tuple[Array, Array]:
    rule = gauss_hermite(2, POINTS)
    return np.vstack([-np.ones(len(rule.weights)), rule.nodes.T]), rule.weights


def _draw(rng: np.random.Generator, design: Scenario) -> Replication:
    """Everything exogenous. Prices are a start for the equilibrium, and shares are not yet set."""
    market_of_firm = np.repeat(np.arange(MARKETS), rng.choice(FIRMS, MARKETS))
    firm = np.repeat(np.arange(len(market_of_firm)), rng.choice(PRODUCTS, len(market_of_firm)))
    x, w = rng.uniform(size=(2, len(firm)))
    xi, u = draw_errors(rng, design, len(firm))
    starts = THETA * rng.uniform(0.5, 1.5, (STARTS, len(THETA)))

    regressors = np.column_stack([np.ones_like(x), x, w])
    index = regressors @ design.gamma + u
    costs = np.exp(index) if design.log_costs else index
    prices, (nodes, weights) = costs + 1 / THETA[0], _consumers()
    market, options = market_of_firm[firm], {"cost": "1 + x + w", "log_costs": design.log_costs}
    statement = Statement(options, market, prices, {"x": x, "prices": prices})
    sample = Sample(
        market=market,
        firm=firm,
        shares=np.zeros_like(x),
        prices=prices,
        demand=regressors[:, :2],
        cost=regressors,
        weights=[weights] * MARKETS,
        **arrange(statement, [nodes] * MARKETS),
    )
    return Replication(sample, sample, sample.demand @ BETA + xi, costs, starts, np.nan)
