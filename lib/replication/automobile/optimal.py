"""The CG column, from the optimal instruments that Conlon and Mortimer (2021) publish."""

import hashlib
from pathlib import Path

import numpy as np
import pandas as pd
import pyblp

from blpmle import Model
from blpmle.integration import halton
from replication.automobile import estimates, rows
from replication.automobile.specification import (
    LOG_INCOME_SD,
    NODES,
    fresh_draws,
    log_income_means,
    model,
    products,
)
from replication.publishing.errors import BuildError
from replication.seeds import SEEDS

# The checksum of their file.
SHA256 = "36fd7e9589e9e20efeecaf966b7793f65ff874507252f030aa2aaf710944ec6b"

# The file's excluded instruments. Its later columns repeat each side's regressors.
EXCLUDED = [f"demand_instruments{k}" for k in range(10)]
EXCLUDED += [f"supply_instruments{k}" for k in range(9)]

# The number of draws a year in Conlon and Gortmaker (2020).
CG_DRAWS = 10_000

# How many points are skipped at the start of the Halton sequence.
DISCARDED = 1_000

# The columns of the result file.
COLUMNS = ["estimator", "parameter", "estimate", "std_error"]


def halton_model() -> Model:
    """Give the model with BLP's instruments, on as many of our own Halton draws as CG use."""
    return model(fresh_draws(halton, CG_DRAWS, SEEDS["automobile_halton"]))


def with_instruments(path: Path) -> pd.DataFrame:
    """Give our products, with the instruments in a file in place of BLP's sums.

    Raises:
        BuildError: if the file is not the one that Conlon and Mortimer publish.
    """
    if hashlib.sha256(path.read_bytes()).hexdigest() != SHA256:
        raise BuildError(
            f"{path} is not Conlon and Mortimer's file: its SHA-256 must be {SHA256}. "
            "data/README.md says where to get it."
        )
    cars = products()
    cars = cars.drop(columns=cars.filter(like="_instruments").columns)
    return cars.join(pd.read_parquet(path).set_index("car_ids")[EXCLUDED], on="car_ids")


def pyblp_draws(size: int = CG_DRAWS) -> pd.DataFrame:
    """Give `size` of PyBLP's Halton draws for each year, as a table of agents.

    Each year continues the sequence, and is scrambled with its own seed.
    """
    years = []
    for index, (year, mean) in enumerate(log_income_means().items()):
        options = {"discard": DISCARDED + size * index, "seed": index}
        rule = pyblp.build_integration(pyblp.Integration("halton", size, options), len(NODES) + 1)
        frame = pd.DataFrame(rule.nodes[:, :-1], columns=NODES)
        income = np.exp(mean + LOG_INCOME_SD * rule.nodes[:, -1])
        years.append(frame.assign(market_ids=year, weights=1 / size, income=income))
    return pd.concat(years, ignore_index=True)


def column(path: Path) -> pd.DataFrame:
    """Take two clustered GMM steps from BLP's estimates, with the instruments in a file.

    Returns:
        A row for each parameter, or no rows if the file is absent.
    """
    if not path.is_file():
        return pd.DataFrame(columns=COLUMNS)
    cars = with_instruments(path)
    fit = estimates.gmm_cg(model(pyblp_draws(), cars))
    return rows.parameters("gmm_optimal", fit)[COLUMNS]
