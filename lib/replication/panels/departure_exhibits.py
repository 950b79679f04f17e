"""What the user gets under each departure, as a table and as numbers for the paper's prose.

Throughout, `fits` holds the rows of panel_departures.csv.
"""

import pandas as pd

from replication.panels.departures import DESIGNS
from replication.panels.exhibits import coverage_error, failure_counts, statistics
from replication.publishing.formats import number, percent
from replication.publishing.tables import Row, Span, Table

ESTIMATORS = {"mle": "Likelihood", "gmm": "GMM", "user": "The user"}
SYMBOLS = {"alpha": "α", "sigma[x]": "σ"}
# The designs in which the likelihood's assumptions hold.
CORRECTLY_SPECIFIED = ["none", "few"]


def warning_rates(fits: pd.DataFrame) -> pd.DataFrame:
    """By design, the share of likelihood fits whose warning raises each doubt.

    Returns:
        A column for each kind of `doubt`, and one for `either` the shocks' distribution or pricing.
    """
    one_row_each = fits.query("estimator == 'mle' and parameter == 'alpha'")
    doubts = one_row_each.set_index("economy")["doubt"]
    rates = {
        kind: (doubts == kind).groupby("economy").mean() for kind in ("law", "pricing", "weak")
    }
    rates["either"] = rates["law"] + rates["pricing"]
    return pd.DataFrame(rates)


def table(fits: pd.DataFrame) -> Table:
    """For each design, how often the likelihood warns, and the accuracy of each estimator."""
    found = statistics(fits)
    rates = warning_rates(fits)
    body: list[Row] = []
    for name, design in DESIGNS.items():
        for parameter, cells in found.loc[name].groupby("parameter"):
            if parameter == "alpha":  # the design's first row
                row = [design.title, percent(rates.loc[name, "either"], 1), SYMBOLS[parameter]]
            else:
                row = ["", "", SYMBOLS[parameter]]
            for estimator in ESTIMATORS:
                cell = cells.loc[(parameter, estimator)]
                row.append(number(cell["bias"], 3))
                row.append(number(cell["rmse"], 3))
                row.append(number(100 * cell["coverage"], 1))
            body.append(row)
    count = fits["replication"].nunique()
    notes = (
        f"Each design has {count:,} data sets of 150 markets, unless it "
        "says otherwise. α is 1 and σ is 2; with cost-plus prices α is 0.15, and there is no σ. "
        "Cover is the percentage of 95% intervals that hold the truth, with a Monte Carlo error "
        f"near {coverage_error(count)}. GMM has optimal instruments "
        "and both sides' moments. Fits that failed are left out: "
        f"{failure_counts(found, ESTIMATORS)}, in the order of the columns."
    )
    header: list[Row] = [
        ["", "", "", *(Span(title, 3) for title in ESTIMATORS.values())],
        ["The truth", "Warns", "", *["Bias", "RMSE", "Cover"] * 3],
    ]
    return Table(header, body, notes)


def numbers(fits: pd.DataFrame) -> dict[str, str]:
    """The warning rates, the worst coverages and the cost of heeding the warning, as text."""
    found = statistics(fits)
    values = {}
    for (design, doubt), rate in warning_rates(fits).stack().items():
        values[f"{design}.{doubt}"] = percent(rate, 1)
    worst_coverage = found["coverage"].groupby(["economy", "estimator"]).min()
    for (design, estimator), coverage in worst_coverage.items():
        values[f"{design}.{estimator}.coverage"] = percent(coverage, 1)
    # Where the likelihood is right, a false alarm raises the user's RMSE by at most this factor.
    rmse = found["rmse"].unstack().loc[CORRECTLY_SPECIFIED]
    values["price"] = number((rmse["user"] / rmse["mle"]).max())
    return {f"departure.{name}": text for name, text in values.items()}
