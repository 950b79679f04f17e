"""The cells of the paper's tables that we miss.

Throughout, `comparison` is the result of `summary.comparison`.
"""

import pandas as pd

from replication.publishing.formats import Latex, number
from replication.publishing.tables import Row, Section, Table
from replication.simulation.design import SCENARIOS
from replication.simulation.labels import PARAMETERS, STATISTICS


def misses_table(comparison: pd.DataFrame) -> Table:
    """A row for each printed cell that is outside our tolerance, grouped by statistic."""
    body: list[Row | Section] = []
    for statistic, cells in comparison[comparison["miss"]].groupby("statistic", sort=False):
        body.append(Section(STATISTICS[statistic]))
        for (_, scenario, estimator, parameter), cell in cells.iterrows():
            printed_column = "GMM" if estimator == "gmm" else "MLE"
            body.append(
                [
                    SCENARIOS[scenario].label,
                    Latex(f"{printed_column}, {PARAMETERS[parameter]}"),
                    number(cell["printed"]),
                    number(cell["value"], 3),
                    number(cell["tolerance"], 3),
                    "yes" if cell["clear_miss"] else "no",
                ]
            )
    header = ["Scenario", "Cell", "Original", "Replicated", "Tolerance", "Beyond both errors"]
    return Table([header], body, align="llrrrr")


def numbers(comparison: pd.DataFrame) -> dict[str, str]:
    """The counts of missed cells that the paper's prose quotes, as text by name."""
    missed = comparison[comparison["miss"]].index.get_level_values("estimator")
    return {
        "sim.missed": number(len(missed), 0),
        "sim.missed.gmm": number((missed == "gmm").sum(), 0),
        "sim.missed.clearly": number(comparison["clear_miss"].sum(), 0),
    }
