"""The data, the model, the draws and the instruments."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from blpmle import Model
from blpmle.core.estimators.instruments import characteristic_sums, with_regressors
from blpmle.core.layout.sample import Array
from blpmle.inputs import Options
from blpmle.inputs import Specification
from blpmle.inputs import specify
from blpmle.integration import Rule, mirrored
from replication.paths import PUBLISHED, RAW

DEMAND = "1 + hpwt + air + mpd + space"
COST = "1 + log(hpwt) + air + log(mpg) + log(space) + trend"
NODES = [f"nodes{k}" for k in range(5)]  # in the order of DEMAND
AIR = 2
COLLINEAR = 0.99  # Andrews, Gentzkow and Shapiro drop an instrument above this R²

# Log income is normal. Its mean in later years is read from the draws.
LOG_INCOME_MEAN_1971 = 2.01156
LOG_INCOME_SD = 1.72


def products() -> pd.DataFrame:
    return pd.read_csv(RAW / "blp_products.csv")


def original_draws() -> pd.DataFrame:
    """The 200 importance draws of each year. Their weights do not sum to one, and must not."""
    return pd.read_csv(RAW / "blp_agents.csv")


def symmetric_draws() -> pd.DataFrame:
    """The original draws, and a copy with the taste for air conditioning negated."""
    columns, years = [*NODES, "income"], []
    for year, draws in original_draws().groupby("market_ids"):
        rule = mirrored(Rule(draws[columns].to_numpy(), draws["weights"].to_numpy()), AIR)
        years.append(
            pd.DataFrame(rule.nodes, columns=columns).assign(market_ids=year, weights=rule.weights)
        )
    return pd.concat(years, ignore_index=True)


def fresh_draws(
    sequence: Callable[[int, int, np.random.Generator], Rule], size: int, seed: int
) -> pd.DataFrame:
    """`size` quasi-random draws of tastes and income, scrambled anew for each year."""
    # The same people are drawn in every year, so any one's log income moves as the mean does.
    first = np.log(original_draws().groupby("market_ids")["income"].first())
    rng, years = np.random.default_rng(seed), []
    for year, mean in (LOG_INCOME_MEAN_1971 + first - first.iloc[0]).items():
        rule = sequence(len(NODES) + 1, size, rng)
        income = np.exp(mean + LOG_INCOME_SD * rule.nodes[:, -1])
        frame = pd.DataFrame(rule.nodes[:, :-1], columns=NODES)
        years.append(frame.assign(market_ids=year, weights=rule.weights, income=income))
    return pd.concat(years, ignore_index=True)


def model(draws: pd.DataFrame, cars: pd.DataFrame | None = None) -> Model:
    cars = products() if cars is None else cars
    return Model(cars, f"{DEMAND} + prices", COST, DEMAND, draws, log_costs=True, income="income")


def specification(draws: pd.DataFrame) -> Specification:
    return specify(
        Options(products(), DEMAND, COST, DEMAND, draws, log_costs=True, income="income")
    )


def instruments(model: Specification) -> tuple[Array, Array]:
    """Each side's regressors and their sums over own and rival products; for supply, also mpd."""
    sample = model.sample
    demand_sums = characteristic_sums(sample, sample.demand)
    cost_sums = characteristic_sums(sample, sample.cost)
    mpd = sample.demand[:, model.demand_names.index("beta[mpd]")]
    return (
        with_regressors(sample.demand, demand_sums, threshold=COLLINEAR),
        with_regressors(sample.cost, cost_sums, mpd, threshold=COLLINEAR),
    )


def printed_start(model: Specification, estimator: str) -> Array:
    """θ from a column of the paper's table, as a stated starting point."""
    table = pd.read_csv(PUBLISHED / "automobile.csv").set_index(["estimator", "parameter"])
    return table.loc[estimator, "estimate"][model.nonlinear_names].to_numpy()
