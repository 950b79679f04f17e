"""The data, the model, the draws and the instruments."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from formulaic import model_matrix
from scipy import special

from blpmle import Model
from blpmle.integration import Importance, Rule, importance, mirrored
from replication.paths import PUBLISHED, RAW
from replication.seeds import SEEDS

# The characteristics in mean utility. Each also has a random coefficient.
DEMAND = "1 + hpwt + air + mpd + space"

# The regressors of log marginal cost.
COST = "1 + log(hpwt) + air + log(mpg) + log(space) + trend"

# The names of θ.
NONLINEAR = ["alpha", *(f"sigma[{x}]" for x in ("Intercept", "hpwt", "air", "mpd", "space"))]

# The agents' columns of tastes, in the order of `DEMAND`.
NODES = [f"nodes{k}" for k in range(5)]

# The position of the taste for air conditioning among those columns.
AIR = 2

# The columns of the paper's table, and how each is named when it serves as a start.
PRINTED = {
    "blp_1995": "printed BLP",
    "gmm_ags": "printed AGS",
    "gmm_optimal": "printed CG",
    "mle_published": "printed MLE",
}

# Log income is normal, and this is its mean in the first year. Later means are read from the draws.
LOG_INCOME_MEAN_1971 = 2.01156

# The standard deviation of log income, in every year.
LOG_INCOME_SD = 1.72


def products() -> pd.DataFrame:
    """Read the cars. Their instruments are BLP's sums of characteristics, as `checks` confirms."""
    return pd.read_csv(RAW / "blp_products.csv")


def original_draws() -> pd.DataFrame:
    """Read each year's 200 importance draws. Their weights do not sum to one, and must not."""
    return pd.read_csv(RAW / "blp_agents.csv")


def symmetric_draws(given: pd.DataFrame | None = None) -> pd.DataFrame:
    """Add to some draws a copy with the taste for air conditioning negated, and halve the weights.

    Args:
        given: a table of agents. By default it is the original draws.
    """
    draws = original_draws() if given is None else given
    columns = [*NODES, "income"]
    nodes = draws[columns].to_numpy()
    weights = draws["weights"].to_numpy()
    years = draws.groupby("market_ids").indices
    rules = [mirrored(Rule(nodes[rows], weights[rows]), AIR) for rows in years.values()]
    return pd.DataFrame(np.vstack([rule.nodes for rule in rules]), columns=columns).assign(
        market_ids=np.repeat(np.array(list(years)), [len(rule.weights) for rule in rules]),
        weights=np.concatenate([rule.weights for rule in rules]),
    )


def log_income_means() -> pd.Series:
    """Give the mean of log income in each year.

    The same people are drawn in every year, so any one's log income moves as the mean does.
    """
    first = np.log(original_draws().groupby("market_ids")["income"].first())
    return LOG_INCOME_MEAN_1971 + first - first.iloc[0]


def population(size: int = 4_096) -> pd.DataFrame:
    """Give each year's households, as `size` equally likely quantiles of income."""
    normal = special.ndtri((np.arange(size) + 0.5) / size)
    return pd.concat(
        pd.DataFrame({"market_ids": year, "income": np.exp(mean + LOG_INCOME_SD * normal)})
        for year, mean in log_income_means().items()
    ).reset_index(drop=True)


def fresh_draws(
    sequence: Callable[[int, int, np.random.Generator], Rule], size: int, seed: int
) -> pd.DataFrame:
    """Give quasi-random draws of tastes and income, scrambled anew for each year.

    Args:
        sequence: makes a rule from its dimension, its size and a random generator.
        size: the number of draws a year.
        seed: that of the scrambles.

    Returns:
        A table of agents.
    """
    rng = np.random.default_rng(seed)
    years = []
    for year, mean in log_income_means().items():
        rule = sequence(len(NODES) + 1, size, rng)
        income = np.exp(mean + LOG_INCOME_SD * rule.nodes[:, -1])
        frame = pd.DataFrame(rule.nodes[:, :-1], columns=NODES)
        years.append(frame.assign(market_ids=year, weights=rule.weights, income=income))
    return pd.concat(years, ignore_index=True)


def model(draws: pd.DataFrame, cars: pd.DataFrame | None = None) -> Model:
    """Give the paper's model on a table of agents, for all the cars or for those given."""
    cars = products() if cars is None else cars
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The weights do not sum to one")
        return Model(
            cars, DEMAND, COST, random=DEMAND, agents=draws, log_costs=True, income="income"
        )


def sampler(size: int, replicate: int = 0) -> Importance:
    """Give our own importance sampler, with a seed for each size and replicate."""
    return importance(size, SEEDS["automobile_draws"] * 10**6 + 100 * size + replicate)


def sampled_model(rule: Importance, power: float = 1.0) -> Model:
    """Give the paper's model on the whole population.

    Args:
        rule: the sampler that draws consumers from the population.
        power: price is divided by income to this power.
    """
    households = population()
    households["income"] **= power
    return Model(
        products(),
        DEMAND,
        COST,
        random=DEMAND,
        agents=households,
        log_costs=True,
        income="income",
        integration=rule,
    )


def regressors(side: str) -> pd.DataFrame:
    """Give the regressors of one side, which is "demand" or "supply"."""
    return pd.DataFrame(model_matrix(DEMAND if side == "demand" else COST, products()))


def instruments(side: str) -> np.ndarray:
    """Give a side's regressors, and then the file's excluded instruments."""
    return np.c_[regressors(side), products().filter(like=f"{side}_instruments")]


def printed(column: str) -> pd.Series:
    """Read a column of the paper's table, to serve as a stated starting point."""
    table = pd.read_csv(PUBLISHED / "automobile.csv").set_index(["estimator", "parameter"])
    return table["estimate"][column]
