"""Monte Carlo statistics of the study, and their comparison with the printed ones.

Throughout, `estimates` holds the rows of simulation.csv: one for each parameter of each fit.
"""

import numpy as np
import pandas as pd

from replication.paths import PUBLISHED
from replication.simulation.design import REPLICATIONS, TRUTH

# The columns that identify a cell of the paper's tables.
CELL = ["scenario", "estimator", "parameter"]
# The normal critical value of a 95% interval.
CRITICAL_VALUE = 1.96
# The paper leaves out GMM's standard errors for σ_p from this size up.
UNUSABLE_STD_ERROR = 1_000
# We match a printed value if we are within this many of our Monte Carlo errors, plus its rounding.
TOLERATED_MONTE_CARLO_ERRORS = 3
# The paper prints two decimals, so rounding moves a value by at most this.
PRINTED_ROUNDING = 0.005


def with_errors(estimates: pd.DataFrame) -> pd.DataFrame:
    """The estimates with two more columns: `error`, and whether the standard error is `usable`."""
    is_gmm = estimates["estimator"].str.startswith("gmm")
    is_sigma_on_price = estimates["parameter"] == "sigma[prices]"
    std_errors = estimates["std_error"]
    left_out_by_paper = is_gmm & is_sigma_on_price & (std_errors >= UNUSABLE_STD_ERROR)
    return estimates.assign(
        error=estimates["estimate"] - estimates["parameter"].map(TRUTH),
        usable=np.isfinite(std_errors) & ~left_out_by_paper,
    )


def statistics(estimates: pd.DataFrame) -> pd.DataFrame:
    """The RMSE, bias, mean standard error and coverage of each cell.

    RMSE and bias use every estimate that exists, converged or not. The mean standard error uses
    every usable standard error. The note to the paper's table says that coverage is a share of all
    the replications, so one with no usable standard error does not cover. The paper's footnote says
    that such replications are left out, which gives `coverage_if_usable`.

    Returns:
        A table indexed by statistic and `CELL`. Its columns are the `value`, its Monte Carlo error
        `mc_error`, and the number of `fits` behind it.
    """
    rows = with_errors(estimates)
    std_errors = rows["std_error"].where(rows["usable"])
    covered = (rows["error"].abs() <= CRITICAL_VALUE * std_errors).astype(float)
    # Each statistic is the mean of one of these over replications, or for RMSE the root of that.
    averaged = {
        "rmse": rows["error"] ** 2,
        "bias": rows["error"],
        "mean_std_error": std_errors,
        "coverage": covered,
        "coverage_if_usable": covered.where(rows["usable"]),
    }
    cells = [rows[name] for name in CELL]
    means = {
        name: values.groupby(cells, sort=False).agg(value="mean", mc_error="sem", fits="count")
        for name, values in averaged.items()
    }
    squared = means["rmse"]
    rmse = np.sqrt(squared["value"])
    means["rmse"] = squared.assign(value=rmse, mc_error=squared["mc_error"] / (2 * rmse))
    return pd.concat(means, names=["statistic"])


def printed_statistics() -> pd.Series:
    """The values in the paper's tables, indexed by statistic and `CELL`."""
    return pd.read_csv(PUBLISHED / "simulation.csv").set_index(["statistic", *CELL])["value"]


def comparison(estimates: pd.DataFrame) -> pd.DataFrame:
    """Our statistics beside the printed ones.

    Returns:
        The result of `statistics`, with five more columns: the `printed` value, where there is one;
        the `tolerance`; whether the cell is `judged`, which needs as many replications as the paper
        has; whether it is a `miss`; and whether it is a `clear_miss`, which it is if it stays a
        miss when the paper's Monte Carlo error is counted too, and taken to equal ours.
    """
    table = statistics(estimates)
    table["printed"] = printed_statistics()
    table["tolerance"] = TOLERATED_MONTE_CARLO_ERRORS * table["mc_error"] + PRINTED_ROUNDING
    complete = estimates["replication"].nunique() >= REPLICATIONS["full"]
    table["judged"] = table["printed"].notna() & complete
    gaps = (table["value"] - table["printed"]).abs()
    table["miss"] = table["judged"] & ~(gaps <= table["tolerance"])
    both_errors = np.sqrt(2) * table["mc_error"]
    wider_tolerance = TOLERATED_MONTE_CARLO_ERRORS * both_errors + PRINTED_ROUNDING
    table["clear_miss"] = table["judged"] & ~(gaps <= wider_tolerance)
    return table


def counts(estimates: pd.DataFrame) -> pd.DataFrame:
    """By scenario and estimator, the number of fits, and the number with each kind of problem."""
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
    """The σ_x at which each likelihood and its covariance term peak, averaged over data sets.

    Args:
        curves: The result of `decomposition.decompose`.
    """
    groups = curves.set_index("sigma_x").groupby(["estimator", "replication"])
    return groups[["log_likelihood", "covariance_term"]].idxmax().groupby("estimator").mean()
