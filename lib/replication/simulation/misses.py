"""The printed cells that we miss, and how other readings of the instruments fare.

Throughout, `comparison` is the result of `summary.comparison`, and `readings` is that of
`readings.try_readings`.
"""

import pandas as pd

from replication.publishing.formats import Latex, number
from replication.publishing.tables import Row, Section, Span, Table
from replication.simulation import summary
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
                ]
            )
    header = ["Scenario", "Cell", "Printed", "Ours", "Tolerance"]
    return Table([header], body, align="llrrr")


def compare_readings(readings: pd.DataFrame) -> pd.DataFrame:
    """The study's comparison for each reading and printed cell, at that reading's own tolerance.

    The readings have fewer replications than the paper, but their cells are judged all the same.
    """
    by_reading = {
        label: summary.comparison(rows) for label, rows in readings.groupby("reading", sort=False)
    }
    cells = pd.concat(by_reading, names=["reading"]).dropna(subset="printed")
    return cells.assign(miss=~summary.is_within_tolerance(cells))


def readings_table(comparison: pd.DataFrame, readings: pd.DataFrame) -> Table:
    """GMM's statistics under each reading, and the number of printed cells that it misses."""
    (scenario,) = readings["scenario"].unique()
    parameters = ("alpha", "sigma[x]")

    def row(label: str, values: pd.Series, missed: str) -> Row:
        cells = [
            number(values[statistic, scenario, "gmm", parameter])
            for parameter in parameters
            for statistic in STATISTICS
        ]
        return [label, *cells, missed]

    our_misses = comparison["miss"].xs((scenario, "gmm"), level=("scenario", "estimator"))
    body = [
        row("Printed", comparison["printed"], ""),
        row("Our instruments", comparison["value"], str(our_misses.sum())),
    ]
    for label, cells in compare_readings(readings).groupby("reading", sort=False):
        body.append(row(label, cells["value"][label], str(cells["miss"].sum())))
    header: list[Row] = [
        ["", *(Span(PARAMETERS[name], len(STATISTICS)) for name in parameters), "Cells"],
        ["", *["RMSE", "Bias", "S.e.", "Cover"] * len(parameters), "missed"],
    ]
    notes = (
        f"Scenario: {SCENARIOS[scenario].label.lower()}. The last column is out of twelve, with "
        f"those for σ on price. The other readings share {readings['replication'].nunique():,} "
        "data sets that the study does not use, and are judged at their own Monte Carlo errors, "
        "which are wider than the study's."
    )
    return Table(header, body, notes)


def numbers(comparison: pd.DataFrame, readings: pd.DataFrame) -> dict[str, str]:
    """The counts of missed cells that the paper's prose quotes, as text by name."""
    missed = comparison[comparison["miss"]].index.get_level_values("estimator")
    by_reading = compare_readings(readings).groupby("reading")["miss"].sum()
    return {
        "sim.missed.gmm": number((missed == "gmm").sum(), 0),
        "sim.readings.replications": number(readings["replication"].nunique(), 0),
        "sim.readings.fewest": number(by_reading.min(), 0),
    }
