"""The printed cells that we miss, and how other readings of the instruments fare."""

import pandas as pd

from replication.publishing.formats import Latex, number
from replication.publishing.tables import Row, Section, Span, Table
from replication.simulation.design import SCENARIOS
from replication.simulation.labels import PARAMETERS, STATISTICS
from replication.simulation.summary import comparison as compared


def misses_table(comparison: pd.DataFrame) -> Table:
    body: list[Row | Section] = []
    for statistic, rows in comparison[comparison["miss"]].groupby("statistic", sort=False):
        body.append(Section(STATISTICS[statistic]))
        body += [
            [
                SCENARIOS[scenario].label,
                Latex(f"{'GMM' if estimator == 'gmm' else 'MLE'}, {PARAMETERS[parameter]}"),
                number(cell["printed"]),
                *(number(cell[name], 3) for name in ("value", "tolerance")),
            ]
            for (_, scenario, estimator, parameter), cell in rows.iterrows()
        ]
    header = ["Scenario", "Cell", "Printed", "Ours", "Tolerance"]
    return Table([header], body, align="llrrr")


def under_readings(readings: pd.DataFrame) -> pd.DataFrame:
    """By reading and printed cell: the study's comparison, at the reading's Monte Carlo error."""
    by_reading = {label: compared(rows) for label, rows in readings.groupby("reading", sort=False)}
    cells = pd.concat(by_reading, names=["reading"]).dropna(subset="printed")
    return cells.assign(miss=~((cells["value"] - cells["printed"]).abs() <= cells["tolerance"]))


def readings_table(comparison: pd.DataFrame, readings: pd.DataFrame) -> Table:
    """GMM's statistics under each reading, and the number of printed cells that it misses."""
    (scenario,) = readings["scenario"].unique()
    shown = ("alpha", "sigma[x]")

    def row(label: str, values: pd.Series, missed: str) -> Row:
        cells = (values[name, scenario, "gmm", x] for x in shown for name in STATISTICS)
        return [label, *map(number, cells), missed]

    ours = comparison["miss"].xs((scenario, "gmm"), level=("scenario", "estimator"))
    body = [
        row("Printed", comparison["printed"], ""),
        row("Our instruments", comparison["value"], str(ours.sum())),
        *(
            row(label, cells["value"][label], str(cells["miss"].sum()))
            for label, cells in under_readings(readings).groupby("reading", sort=False)
        ),
    ]
    header: list[Row] = [
        ["", *(Span(PARAMETERS[name], len(STATISTICS)) for name in shown), "Cells"],
        ["", *["RMSE", "Bias", "S.e.", "Cover"] * len(shown), "missed"],
    ]
    notes = (
        f"Scenario: {SCENARIOS[scenario].label.lower()}. The last column is out of twelve, with "
        f"those for σ on price. The other readings share {readings['replication'].nunique():,} "
        "data sets that the study does not use, and are judged at their own Monte Carlo errors, "
        "which are wider than the study's."
    )
    return Table(header, body, notes)


def numbers(comparison: pd.DataFrame, readings: pd.DataFrame) -> dict[str, str]:
    missed = comparison[comparison["miss"]].index.get_level_values("estimator")
    by_reading = under_readings(readings).groupby("reading")["miss"].sum()
    return {
        "sim.missed.gmm": number((missed == "gmm").sum(), 0),
        "sim.readings.replications": number(readings["replication"].nunique(), 0),
        "sim.readings.fewest": number(by_reading.min(), 0),
    }
