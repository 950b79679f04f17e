"""What our own replications show about each printed cell that we miss."""

import numpy as np
import pandas as pd

from replication.publishing.formats import Latex, number
from replication.publishing.tables import Row, Section, Span, Table
from replication.simulation.design import SCENARIOS
from replication.simulation.labels import PARAMETERS, STATISTICS
from replication.simulation.summary import ROUNDING, statistics

NOISE, READING = "the printed cell's own Monte Carlo error", "another reading of the design"
RUNAWAYS = "a few GMM fits that run away"
NOTES = (
    "Without runaways: our value without the fits whose α is over ten times the truth, listed if "
    "that is within the tolerance. "
    "Noise: the gap in standard errors of a difference between two studies of this size, listed "
    "if it is at most three. Reading: our value under another reading of the design, listed if "
    "that is within the tolerance and the reading misses fewer of the scenario's cells than ours."
)


def under_readings(
    estimates: pd.DataFrame, comparison: pd.DataFrame, readings: pd.DataFrame
) -> pd.DataFrame:
    """By reading and printed cell, the `value` that the whole study would have, and the `miss`.

    That is our value, plus what the reading changes on the data sets where it was tried.
    """
    same = statistics(estimates[estimates["replication"].isin(readings["replication"])])["value"]
    printed, tables = comparison.dropna(subset="printed"), {}
    for label, rows in readings.groupby("reading", sort=False):
        value = (
            (printed["value"] + statistics(rows)["value"] - same).reindex(printed.index).dropna()
        )
        cells = printed.loc[value.index]
        miss = cells["judged"] & ((value - cells["printed"]).abs() > cells["tolerance"])
        tables[label] = cells.assign(value=value, miss=miss, our_miss=cells["miss"])
    return pd.concat(tables, names=["reading"])


def findings(comparison: pd.DataFrame, readings: pd.DataFrame) -> pd.DataFrame:
    """The missed cells, each with a `reason` and its `evidence`: empty if none is found."""
    counts = readings.groupby(["reading", "scenario", "estimator"])[["miss", "our_miss"]]
    better = counts.transform("sum").eval("miss < our_miss")
    closing = readings[better & ~readings["miss"]].reset_index("reading")
    missed, found = comparison[comparison["miss"]], []
    for key, cell in missed.iterrows():
        error = np.sqrt(2) * (cell["tolerance"] - ROUNDING) / 3
        gap = (abs(cell["value"] - cell["printed"]) - ROUNDING) / error if error > 0 else np.inf
        if abs(cell["steady"] - cell["printed"]) <= cell["tolerance"]:
            found.append((RUNAWAYS, f"Without runaways: {number(cell['steady'], 3)}"))
        elif gap <= 3:
            found.append((NOISE, f"Noise: {number(gap, 1)} standard errors of a difference"))
        elif len(other := closing[closing.index.isin([key])]):
            first = other.iloc[0]
            found.append((READING, f"{first['reading']}: {number(first['value'], 3)}"))
        else:
            found.append(("", ""))
    return missed.assign(reason=[x for x, _ in found], evidence=[x for _, x in found])


def misses_table(found: pd.DataFrame) -> Table:
    body: list[Row | Section] = []
    for statistic, rows in found.groupby("statistic", sort=False):
        body.append(Section(STATISTICS[statistic]))
        body += [
            [
                SCENARIOS[scenario].label,
                Latex(f"{'GMM' if estimator == 'gmm' else 'MLE'}, {PARAMETERS[parameter]}"),
                number(cell["printed"]),
                f"{number(cell['value'], 3)} ({number(cell['mc_error'], 3)})",
                cell["evidence"].removesuffix(" standard errors of a difference")
                or "Not explained",
            ]
            for (_, scenario, estimator, parameter), cell in rows.iterrows()
        ]
    return Table([["Scenario", "Cell", "Printed", "Ours", "Finding"]], body, NOTES, align="llrrl")


def readings_table(comparison: pd.DataFrame, readings: pd.DataFrame, count: int) -> Table:
    """By scenario, GMM's statistics for α under each reading, and the cells that it misses."""

    def row(label: str, cells: pd.DataFrame, column: str = "value") -> Row:
        alpha = cells[column].xs(("gmm", "alpha"), level=("estimator", "parameter"))
        misses = (
            cells[cells["judged"]].groupby("estimator")["miss"].sum() if column == "value" else {}
        )
        counted = (number(misses.get(name, np.nan), 0) for name in ("gmm", "mle_published"))
        return [label, *(number(alpha[name]) for name in STATISTICS), *counted]

    body: list[Row | Section] = []
    for scenario, tried in readings.groupby("scenario", sort=False):
        ours = comparison.dropna(subset="printed").xs(scenario, level="scenario")
        body += [
            Section(SCENARIOS[scenario].label),
            row("Printed", ours, "printed"),
            row("Ours", ours),
        ]
        for label, cells in tried.droplevel("scenario").groupby("reading", sort=False):
            body.append(row(label, cells.droplevel("reading")))
    header: list[Row] = [
        ["", Span("GMM's α", len(STATISTICS)), Span("Cells missed, of 12", 2)],
        ["Reading", "RMSE", "Bias", "S.e.", "Cover", "GMM", "MLE"],
    ]
    notes = (
        f"Each reading is run on the first {count:,} data sets. Its row is ours plus the change "
        "that it makes on those, so it has Monte Carlo error of its own."
    )
    return Table(header, body, notes)


def numbers(found: pd.DataFrame) -> dict[str, str]:
    estimators = found.index.get_level_values("estimator")
    kinds = {"noise": NOISE, "reading": READING, "runaway": RUNAWAYS, "open": ""}
    return {
        **{f"sim.missed.{k}": number((found["reason"] == v).sum(), 0) for k, v in kinds.items()},
        "sim.missed.gmm": number((estimators == "gmm").sum(), 0),
        "sim.missed.mle": number((estimators != "gmm").sum(), 0),
    }
