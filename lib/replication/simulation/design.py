"""The scenarios of Lewis, Ozaltun and Zervas (2021, section 4), and one with log costs.

Consumer i's utility from product j is

    β_0 + (β_x + σ_x ν_i1) x_j + (−α + σ_p ν_i2) p_j + ξ_j + ε_ij,

and the product's marginal cost, or its logarithm, is γ_0 + γ_x x_j + γ_w w_j + u_j. The
characteristic x and the cost shifter w are uniform on (0, 1), and the tastes ν are standard normal.
Prices are in Bertrand-Nash equilibrium.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import special

from blpmle.core.layout import ALPHA, Array, Batch, Sample, Statement, at_outcome
from blpmle.core.market.equilibrium import solve_prices
from blpmle.errors import SolverError
from blpmle.integration import gauss_hermite
from blpmle.parameters import arrange

# The number of markets in a data set.
MARKETS = 20
# The number of firms in a market is drawn from these, with equal probability.
FIRMS_PER_MARKET = (2, 5, 10)
# The number of a firm's products is drawn from these, with equal probability.
PRODUCTS_PER_FIRM = (3, 4, 5)
# The number of random starts for each data set.
STARTS = 3
# Each parameter of a start is its true value times a uniform draw from this range.
START_RANGE = (0.5, 1.5)
# The number of points of the Gauss-Hermite rule, in each dimension.
QUADRATURE_POINTS = 9
# The number of replications of each scenario, in a full run and in a quick one.
REPLICATIONS = {"full": 1_000, "quick": 10}

# The true nonlinear parameters, by name and as a vector.
TRUTH = {"alpha": 1.0, "sigma[x]": 3.0, "sigma[prices]": 0.2}
THETA = np.array(list(TRUTH.values()))
# The true β_0 and β_x.
BETA = (-7.0, 6.0)


@dataclass(frozen=True)
class Scenario:
    """How the data are made, and what the estimators assume.

    Attributes:
        label: The scenario's name in exhibits.
        covariance: var ξ, cov(ξ, u) and var u.
        laplace: Whether ξ and u have Laplace marginals, and not normal ones.
        gamma: The true γ_0, γ_x and γ_w.
        log_costs: Whether the true cost equation is in logs.
        assumes_log_costs: Whether the estimators' cost equation is in logs.
        assumes_single_products: Whether the estimators take every product to have its own firm.
    """

    label: str
    covariance: tuple[float, float, float]
    laplace: bool = False
    gamma: tuple[float, float, float] = (2.0, 1.0, 0.2)
    log_costs: bool = False
    assumes_log_costs: bool = False
    assumes_single_products: bool = False


_NO_COVARIANCE = (0.2, 0.0, 0.2)
_LOW_COVARIANCE = (0.2, 0.1, 0.2)
_HIGH_COVARIANCE = (0.3, 0.2, 0.3)
SCENARIOS = {
    "no_covariance": Scenario("No covariance", _NO_COVARIANCE),
    "low_covariance": Scenario("Low covariance", _LOW_COVARIANCE),
    "high_covariance": Scenario("High covariance", _HIGH_COVARIANCE),
    "laplace_no_covariance": Scenario("Laplace, no covariance", _NO_COVARIANCE, laplace=True),
    "laplace_low_covariance": Scenario("Laplace, low covariance", _LOW_COVARIANCE, laplace=True),
    "supply_misspecified": Scenario("Supply misspecified", _LOW_COVARIANCE, assumes_log_costs=True),
    "ownership_misspecified": Scenario(
        "Ownership misspecified", _LOW_COVARIANCE, assumes_single_products=True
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
    """One data set in equilibrium, with its random starts.

    Attributes:
        truth: The data, with the true ownership and form of costs.
        sample: The data as the estimators see them.
        delta: The true mean utilities, without the term in price, with shape (N,).
        costs: The true marginal costs, with shape (N,).
        starts: A value of θ in each row, with shape (STARTS, 3).
        residual: The largest first-order condition of any product, divided by its share.
    """

    truth: Sample
    sample: Sample
    delta: Array
    costs: Array
    starts: Array
    residual: float


def generate(seed: int, scenario: str, indices: Sequence[int]) -> list[Replication]:
    """Draw data sets, and solve for their equilibrium prices and shares.

    Args:
        seed: The study's master seed.
        scenario: A key of `SCENARIOS`.
        indices: The numbers of the replications. A replication depends only on the seed, the
            scenario's name and its own number.

    Returns:
        A replication for each index.

    Raises:
        SolverError: If no equilibrium is found in some market.
    """
    design = SCENARIOS[scenario]
    scenario_key = zlib.crc32(scenario.encode())
    drafts = [
        _draw_exogenous(np.random.default_rng([seed, scenario_key, index]), design)
        for index in indices
    ]
    batch = Batch([draft.truth for draft in drafts])
    equilibrium = solve_prices(
        batch,
        np.tile(THETA, (len(drafts), 1)),
        batch.by_row([draft.delta for draft in drafts]),
        batch.by_row([draft.costs for draft in drafts]),
    )
    replications = []
    for position, (index, draft) in enumerate(zip(indices, drafts, strict=True)):
        unsolved = np.flatnonzero(~equilibrium.solved[position]).tolist()
        if unsolved:
            raise SolverError(
                f"{scenario} {index}: no equilibrium was found in markets {unsolved}."
            )
        truth = at_outcome(draft.truth, equilibrium.prices[position], equilibrium.shares[position])
        sample = replace(
            truth,
            form=replace(truth.form, log_costs=design.assumes_log_costs),
            firm=np.arange(len(truth.firm)) if design.assumes_single_products else truth.firm,
        )
        residual = float(equilibrium.residual[position].max())
        replications.append(replace(draft, truth=truth, sample=sample, residual=residual))
    return replications


def draw_errors(rng: np.random.Generator, design: Scenario, count: int) -> Array:
    """Draw the demand and cost shocks.

    Laplace shocks have the stated variances, and are joined by a Gaussian copula with the stated
    correlation.

    Args:
        rng: The source of random numbers.
        design: Gives the covariance and the marginal distribution.
        count: The number of products.

    Returns:
        ξ and u, with shape (2, count).
    """
    var_xi, covariance, var_u = design.covariance
    correlation = covariance / np.sqrt(var_xi * var_u)
    errors = rng.standard_normal((2, count))
    errors[1] = correlation * errors[0] + np.sqrt(1 - correlation**2) * errors[1]
    if design.laplace:
        # The Laplace quantile, with unit variance, that has the same two-sided tail probability.
        tail_probability = 2 * special.ndtr(-np.abs(errors))
        errors = -np.sign(errors) * np.log(tail_probability) / np.sqrt(2)
    return errors * np.sqrt([[var_xi], [var_u]])


@cache
def _consumers() -> tuple[Array, Array]:
    """The nodes, with a row for each parameter, and their weights. α multiplies a node of −1."""
    rule = gauss_hermite(2, QUADRATURE_POINTS)
    return np.vstack([-np.ones(len(rule.weights)), rule.nodes.T]), rule.weights


def _draw_exogenous(rng: np.random.Generator, design: Scenario) -> Replication:
    """A replication with no shares yet, whose prices are only a start for the equilibrium."""
    market_of_firm = np.repeat(np.arange(MARKETS), rng.choice(FIRMS_PER_MARKET, MARKETS))
    firm_count = len(market_of_firm)
    firm = np.repeat(np.arange(firm_count), rng.choice(PRODUCTS_PER_FIRM, firm_count))
    market = market_of_firm[firm]
    x, w = rng.uniform(size=(2, len(firm)))
    xi, u = draw_errors(rng, design, len(firm))
    starts = THETA * rng.uniform(*START_RANGE, (STARTS, len(THETA)))

    regressors = np.column_stack([np.ones_like(x), x, w])
    cost_index = regressors @ design.gamma + u
    costs = np.exp(cost_index) if design.log_costs else cost_index
    prices = costs + 1 / THETA[ALPHA]
    nodes, weights = _consumers()
    options = {"cost": "1 + x + w", "log_costs": design.log_costs}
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
    delta = sample.demand @ BETA + xi
    return Replication(sample, sample, delta, costs, starts, residual=np.nan)
