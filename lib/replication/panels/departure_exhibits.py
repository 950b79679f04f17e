"""How intervals cover under each departure, as a table and as numbers for the paper's prose.

Throughout, `fits` holds the rows of panel_departures.csv.
"""

import numpy as np
import pandas as pd

from replication.panels.departures import DESIGNS, ECONOMIES, SIZES
from replication.panels.exhibits import coverage_note, failure_note, statistics
from replication.publishing.formats import number, percent
from replication.publishing.tables import Row, Section, Span, Table


def findings(fits: pd.DataFrame) -> pd.DataFrame:
    """The table's cells as text, with a row for each economy.

    The columns that start with `pretest` are for someone who reports the likelihood unless its test
    against GMM rejects it, and otherwise reports GMM.
    """
    is_chosen = fits["estimator"] == np.where(fits["rejected"], "gmm", "mle")
    pretested = fits[is_chosen].assign(estimator="pretest")
    found = statistics(pd.concat([fits, pretested])).unstack(["estimator", "parameter"])
    coverage = found["coverage"]
    length = found["length"]
    columns = {
        "mle.alpha": coverage["mle", "alpha"].map(percent),
        "mle.sigma": coverage["mle", "sigma[x]"].map(percent),
        "mle.sigma_bias": found["bias", "mle", "sigma[x]"].map(number),
        "rejected": fits.groupby("economy")["rejected"].mean().map(percent),
        "pretest.alpha": coverage["pretest", "alpha"].map(percent),
        "pretest.sigma": coverage["pretest", "sigma[x]"].map(percent),
        "gmm.alpha": coverage["gmm", "alpha"].map(percent),
        "gmm.sigma": coverage["gmm", "sigma[x]"].map(percent),
        "gmm.length": (length["gmm", "alpha"] / length["mle", "alpha"]).apply(number, decimals=1),
    }
    return pd.DataFrame(columns)


def table(fits: pd.DataFrame) -> Table:
    """For each size and design, the coverage of each way to choose an interval."""
    cells = findings(fits)
    body: list[Row | Section] = []
    for size in SIZES:
        body.append(Section(f"{size} markets"))
        for name, (design, markets) in ECONOMIES.items():
            if markets == size:
                body.append([DESIGNS[design].title, *cells.loc[name]])
    header: list[Row] = [
        ["", Span("Likelihood", 4), Span("Pretest", 2), Span("Demand GMM", 3)],
        ["The truth", "α", "σ", "Bias of σ", "Rejected", "α", "σ", "α", "σ", "Length"],
    ]
    count = fits["replication"].nunique()
    notes = (
        "The columns α and σ give the coverage of 95% intervals. Rejected is how often the "
        "likelihood fails its test against GMM. The pretest takes the likelihood unless it is "
        "rejected, and otherwise Demand GMM. Length is the median length of GMM's interval for α "
        "over the likelihood's. The true σ is 2, and under cost-plus prices there is none. Each "
        f"row has {count:,} data sets. {coverage_note(count)} {failure_note(statistics(fits))}"
    )
    return Table(header, body, notes)


def numbers(fits: pd.DataFrame, control: pd.DataFrame) -> dict[str, str]:
    """Each cell of the table under a name such as departure.rising-20.mle.sigma, and a few more.

    Args:
        fits: The rows of panel_departures.csv.
        control: Those of panel_control.csv, which has further data sets with no departure.
    """
    values = {f"{economy}.{name}": text for (economy, name), text in findings(fits).stack().items()}
    robust = statistics(fits)["coverage"].xs(("alpha", "gmm"), level=("parameter", "estimator"))
    values |= {"gmm.alpha.min": percent(robust.min()), "gmm.alpha.max": percent(robust.max())}
    values["control.count"] = str(control["replication"].nunique())
    values["control.alpha"] = percent(statistics(control)["coverage"]["none-150", "alpha", "mle"])
    return {f"departure.{name}": text for name, text in values.items()}
