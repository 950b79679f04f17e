"""What can be said, from our own replications, about each printed cell that we miss."""

import numpy as np
import pandas as pd

from replication.publishing.formats import Latex, number, percent
from replication.publishing.tables import Row, Section, Table
from replication.simulation.design import SCENARIOS
from replication.simulation.labels import PARAMETERS, STATISTICS
from replication.simulation.summary import CELL, CRITICAL, ROUNDING, with_errors

KINDS = ("counting", "smaller", "scaled", "noise", "tail", "open")
NOTES = (
    "Counting: our coverage when fits with no usable standard error count as not covering. "
    "Smaller: the printed mean standard error over ours. "
    "Scaled: our coverage when our standard errors are multiplied by that ratio. "
    "Noise: the gap in standard errors of a difference, since the printed value has Monte Carlo "
    "error too. Tail: the median of our standard errors, whose mean a long tail makes unstable. "
    "Counting, scaled and noise are listed only where they close the gap."
)


def findings(estimates: pd.DataFrame, comparison: pd.DataFrame) -> pd.DataFrame:
    """The missed cells of `comparison`, each with the `kind` of finding and its `evidence`."""
    cells = with_errors(estimates).groupby(CELL)
    missed = comparison[comparison["miss"]]
    found = [
        _finding(
            statistic, cell, cells.get_group(tuple(key)), comparison.loc[("mean_std_error", *key)]
        )
        for (statistic, *key), cell in missed.iterrows()
    ]
    return missed.assign(kind=[kind for kind, _ in found], evidence=[text for _, text in found])


def _finding(
    statistic: str, cell: pd.Series, rows: pd.DataFrame, mean_error: pd.Series
) -> tuple[str, str]:
    """The first account that fits the cell."""
    is_gmm = rows["estimator"].iloc[0] == "gmm"
    ratio = mean_error["printed"] / mean_error["value"]
    spread = np.sqrt(2) * cell["mc_error"]
    gap = abs(cell["value"] - cell["printed"])

    def closes(covered: pd.Series) -> bool:
        return abs(covered.mean() - cell["printed"]) <= 3 * np.sqrt(2) * covered.sem() + ROUNDING

    if statistic == "coverage":
        distance = rows["error"].abs() / rows["std_error"] / CRITICAL
        counted, scaled = (distance <= 1) & rows["usable"], distance[rows["usable"]] <= ratio
        if rows["usable"].mean() < 0.98 and closes(counted):
            return "counting", percent(counted.mean())
        if is_gmm and ratio < 1 and closes(scaled):
            return "scaled", percent(scaled.mean())
    if statistic == "mean_std_error" and is_gmm and ratio < 1:
        return "smaller", number(ratio)
    if gap <= 3 * spread + ROUNDING and spread > 0:
        return "noise", number((gap - ROUNDING) / spread, 1)
    errors = rows.loc[rows["usable"], "std_error"]
    if statistic == "mean_std_error" and errors.mean() > 1.1 * errors.median():
        return "tail", number(errors.median())
    return "open", ""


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
                "not explained"
                if cell["kind"] == "open"
                else f"{cell['kind']}: {cell['evidence']}",
            ]
            for (_, scenario, estimator, parameter), cell in rows.iterrows()
        ]
    return Table([["Scenario", "Cell", "Printed", "Ours", "Finding"]], body, NOTES, align="llrrl")


def numbers(found: pd.DataFrame) -> dict[str, str]:
    estimators = found.index.get_level_values("estimator")
    return {
        **{f"sim.missed.{kind}": number((found["kind"] == kind).sum(), 0) for kind in KINDS},
        "sim.missed.open_gmm": number((found["kind"][estimators == "gmm"] == "open").sum(), 0),
        "sim.missed.gmm": number((estimators == "gmm").sum(), 0),
        "sim.missed.mle": number((estimators != "gmm").sum(), 0),
    }
