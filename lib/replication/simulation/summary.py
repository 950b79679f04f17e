"""Monte Carlo statistics of the study, and their comparison with the printed ones."""

import numpy as np
import pandas as pd

from replication.paths import PUBLISHED
from replication.simulation.design import REPLICATIONS, TRUTH

CELL = ["scenario", "estimator", "parameter"]
CRITICAL = 1.96
# The paper leaves out GMM errors for σ_price from this size up, and those that do not exist.
UNUSABLE = 1_000
ROUNDING = 0.005


def with_errors(estimates: pd.DataFrame) -> pd.DataFrame:
    """simulation.csv with each estimate's error, and whether its standard error is usable."""
    by_rule = estimates["estimator"].str.startswith("gmm") & (
        estimates["parameter"] == "sigma[prices]"
    )
    std_errors = estimates["std_error"]
    return estimates.assign(
        error=estimates["estimate"] - estimates["parameter"].map(TRUTH),
        usable=np.isfinite(std_errors) & ~(by_rule & (std_errors >= UNUSABLE)),
    )


def statistics(estimates: pd.DataFrame) -> pd.DataFrame:
    """`value` and its Monte Carlo error `mc_error`, indexed by statistic and cell.

    RMSE and bias use every estimate that exists, converged or not, and the mean standard error
    every usable one. As the note to the paper's table has it, coverage is a share of all the
    replications, so one with no usable standard error is a miss. The paper's footnote says that
    those are left out, which gives `coverage_if_usable`.
    """
    rows = with_errors(estimates)
    std_errors = rows["std_error"].where(rows["usable"])
    covered = (rows["error"].abs() <= CRITICAL * std_errors).astype(float)
    terms = {
        "rmse": rows["error"] ** 2,
        "bias": rows["error"],
        "mean_std_error": std_errors,
        "coverage": covered,
        "coverage_if_usable": covered.where(rows["usable"]),
    }
    cells = [rows[name] for name in CELL]
    parts = {
        name: values.groupby(cells, sort=False).agg(value="mean", mc_error="sem", fits="count")
        for name, values in terms.items()
    }
    root = np.sqrt(parts["rmse"]["value"])
    parts["rmse"] = parts["rmse"].assign(
        value=root, mc_error=parts["rmse"]["mc_error"] / (2 * root)
    )
    return pd.concat(parts, names=["statistic"])


def printed_statistics() -> pd.Series:
    return pd.read_csv(PUBLISHED / "simulation.csv").set_index(["statistic", *CELL])["value"]


def comparison(estimates: pd.DataFrame) -> pd.DataFrame:
    """`statistics`, with the `printed` value where there is one, and whether we `miss` it.

    The tolerance is three of our Monte Carlo errors plus the printed value's rounding. With fewer
    replications than the paper's, no cell is `judged`.
    """
    table = statistics(estimates)
    table["printed"] = printed_statistics()
    table["tolerance"] = 3 * table["mc_error"] + ROUNDING
    complete = estimates["replication"].nunique() >= REPLICATIONS["full"]
    table["judged"] = table["printed"].notna() & complete
    table["miss"] = table["judged"] & ~(
        (table["value"] - table["printed"]).abs() <= table["tolerance"]
    )
    return table


def counts(estimates: pd.DataFrame) -> pd.DataFrame:
    """Fits by scenario and estimator, and those with each kind of trouble."""
    rows = with_errors(estimates)
    flags = pd.DataFrame(
        {
            "fits": True,
            "failed": ~rows["converged"],
            "missing": rows["estimate"].isna(),
            "boundary": rows["boundary"],
            "unusable": ~rows["usable"],
        }
    )
    by_fit = flags.groupby([rows["scenario"], rows["estimator"], rows["replication"]], sort=False)
    return by_fit.any().groupby(["scenario", "estimator"], sort=False).sum()


def mean_peaks(curves: pd.DataFrame) -> pd.DataFrame:
    """By likelihood, the σ_x at which it and its covariance term peak, averaged over data sets."""
    groups = curves.set_index("sigma_x").groupby(["estimator", "replication"])
    return groups[["log_likelihood", "covariance_term"]].idxmax().groupby("estimator").mean()
