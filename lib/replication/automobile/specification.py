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

DEMAND = "1 + hpwt + air + mpd + space"
COST = "1 + log(hpwt) + air + log(mpg) + log(space) + trend"
NONLINEAR = ["alpha", *(f"sigma[{x}]" for x in ("Intercept", "hpwt", "air", "mpd", "space"))]
NODES = [f"nodes{k}" for k in range(5)]  # in the order of DEMAND
AIR = 2
PRINTED = {
    "blp_1995": "printed BLP",
    "gmm_ags": "printed AGS",
    "gmm_optimal": "printed CG",
    "mle_published": "printed MLE",
}

# Log income is normal. Its mean in later years is read from the draws.
LOG_INCOME_MEAN_1971 = 2.01156
LOG_INCOME_SD = 1.72


def products() -> pd.DataFrame:
    """The instrument columns are BLP's sums of characteristics, as `checks` confirms."""
    return pd.read_csv(RAW / "blp_products.csv")


def original_draws() -> pd.DataFrame:
    """The 200 importance draws of each year. Their weights do not sum to one, and must not."""
    return pd.read_csv(RAW / "blp_agents.csv")


def symmetric_draws(given: pd.DataFrame | None = None) -> pd.DataFrame:
    """The original draws or others, and a copy with the taste for air conditioning negated."""
    draws, columns = original_draws() if given is None else given, [*NODES, "income"]
    nodes, weights = draws[columns].to_numpy(), draws["weights"].to_numpy()
    years = draws.groupby("market_ids").indices
    rules = [mirrored(Rule(nodes[rows], weights[rows]), AIR) for rows in years.values()]
    return pd.DataFrame(np.vstack([rule.nodes for rule in rules]), columns=columns).assign(
        market_ids=np.repeat(np.array(list(years)), [len(rule.weights) for rule in rules]),
        weights=np.concatenate([rule.weights for rule in rules]),
    )


def log_income_means() -> pd.Series:
    """The same people are drawn in every year, so any one's log income moves as the mean does."""
    first = np.log(original_draws().groupby("market_ids")["income"].first())
    return LOG_INCOME_MEAN_1971 + first - first.iloc[0]


def population(size: int = 4_096) -> pd.DataFrame:
    """Each year's households, as equally likely quantiles of income."""
    normal = special.ndtri((np.arange(size) + 0.5) / size)
    return pd.concat(
        pd.DataFrame({"market_ids": year, "income": np.exp(mean + LOG_INCOME_SD * normal)})
        for year, mean in log_income_means().items()
    ).reset_index(drop=True)


def fresh_draws(
    sequence: Callable[[int, int, np.random.Generator], Rule], size: int, seed: int
) -> pd.DataFrame:
    """`size` quasi-random draws of tastes and income, scrambled anew for each year."""
    rng, years = np.random.default_rng(seed), []
    for year, mean in log_income_means().items():
        rule = sequence(len(NODES) + 1, size, rng)
        income = np.exp(mean + LOG_INCOME_SD * rule.nodes[:, -1])
        frame = pd.DataFrame(rule.nodes[:, :-1], columns=NODES)
        years.append(frame.assign(market_ids=year, weights=rule.weights, income=income))
    return pd.concat(years, ignore_index=True)


def model(draws: pd.DataFrame, cars: pd.DataFrame | None = None) -> Model:
    cars = products() if cars is None else cars
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The weights do not sum to one")
        return Model(cars, DEMAND, COST, DEMAND, draws, log_costs=True, income="income")


def sampler(size: int, replicate: int = 0) -> Importance:
    """Our own importance draws, with a seed for each size and replicate."""
    return importance(size, SEEDS["automobile_draws"] * 10**6 + 100 * size + replicate)


def sampled_model(rule: Importance, power: float = 1.0) -> Model:
    """On the whole population. Price is divided by income to this power."""
    cars, people = products(), population()
    people["income"] **= power
    return Model(
        cars, DEMAND, COST, DEMAND, people, log_costs=True, income="income", integration=rule
    )


def regressors(side: str) -> pd.DataFrame:
    """Those of "demand" or of "supply"."""
    return pd.DataFrame(model_matrix(DEMAND if side == "demand" else COST, products()))


def instruments(side: str) -> np.ndarray:
    """A side's regressors, and then the file's excluded instruments."""
    return np.c_[regressors(side), products().filter(like=f"{side}_instruments")]


def printed(column: str) -> pd.Series:
    """A column of the paper's table, as a stated starting point."""
    table = pd.read_csv(PUBLISHED / "automobile.csv").set_index(["estimator", "parameter"])
    return table["estimate"][column]
