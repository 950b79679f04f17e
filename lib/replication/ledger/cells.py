"""Entries for the numbers that the paper prints.

AGS stands for Andrews, Gentzkow and Shapiro (2017), CG for Conlon and Gortmaker (2020), and BLP for
Berry, Levinsohn and Pakes (1995). The paper's table of automobile estimates has a column for each.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from replication.ledger.entries import (
    NOT_CHECKED,
    NOT_JUDGED,
    TRANSCRIBED,
    Entry,
    Run,
    matched,
)
from replication.paths import RAW
from replication.publishing.formats import number
from replication.simulation.design import SCENARIOS
from replication.simulation.labels import STATISTICS


class Quantity(NamedTuple):
    """One of the two numbers that the paper prints for each automobile parameter."""

    column: str  # Its column in the result files.
    label: str  # Its name in the ledger.
    printed_decimals: int
    tolerance: float  # How far our value may be from the printed one.


ESTIMATE = Quantity("estimate", "estimates", printed_decimals=3, tolerance=0.002)
STD_ERROR = Quantity("std_error", "standard errors", printed_decimals=2, tolerance=0.01)

# The heading of each estimator's column in the paper's table of automobile estimates.
COLUMNS = {"mle_published": "MLE", "gmm_ags": "AGS", "gmm_optimal": "CG", "blp_1995": "BLP"}

# The result file with CG's column. The other columns are in automobile.csv.
CG_FILE = "automobile_optimal.csv"

# The size of the automobile data, as the paper gives it.
PRINTED_MODEL_YEARS = 2_217
PRINTED_MODELS = 997

# The ledger shows our values and the tolerances with this many decimals.
OUR_DECIMALS = 3

# What stands for a number that an entry does not have.
NO_NUMBER = number(np.nan)

SYMBOLS = {"alpha": "α", "sigma": "σ", "beta": "β", "gamma": "γ"}


def automobile(run: Run) -> Iterator[Entry]:
    """Yield an entry for each estimate and standard error in the paper's automobile table."""
    checks = run.read("automobile_checks.csv").set_index("check")["value"]
    ags_factor = np.sqrt(checks["models"] / checks["observations"])
    for estimator in COLUMNS:
        for quantity in (ESTIMATE, STD_ERROR):
            printed_values = run.printed_automobile.loc[estimator, quantity.column]
            for parameter, printed in printed_values.items():
                yield _automobile_entry(run, estimator, parameter, quantity, printed, ags_factor)


def data() -> Iterator[Entry]:
    """Yield the entries for the size of the automobile data."""
    section = "Automobiles: the data"
    source = "blp_products.csv"
    cars = pd.read_csv(RAW / source)
    yield Entry(
        section,
        item="Model-years",
        printed=number(PRINTED_MODEL_YEARS, 0),
        ours=number(len(cars), 0),
        tolerance="0",
        verdict=matched(len(cars), PRINTED_MODEL_YEARS, 0),
        source=source,
    )
    yield Entry(
        section,
        item="Distinct models, as the paper quotes BLP",
        printed=number(PRINTED_MODELS, 0),
        ours=number(cars["clustering_ids"].nunique(), 0),
        tolerance=NO_NUMBER,
        verdict=TRANSCRIBED,
        source=source,
    )


def simulation(run: Run) -> Iterator[Entry]:
    """Yield an entry for each cell of the paper's tables of simulations."""
    cells = run.comparison.dropna(subset="printed")
    for statistic, title in STATISTICS.items():
        for (scenario, estimator, parameter), cell in cells.loc[statistic].iterrows():
            method = "GMM" if estimator == "gmm" else "MLE"
            printed, ours, tolerance = cell[["printed", "value", "tolerance"]]
            yield Entry(
                section=f"Simulations: {title}",
                item=f"{SCENARIOS[scenario].label}: {method}, {_symbol(parameter)}",
                printed=number(printed),
                ours=number(ours, OUR_DECIMALS),
                tolerance=number(tolerance, OUR_DECIMALS),
                verdict=matched(ours, printed, tolerance) if run.complete else NOT_JUDGED,
                source="simulation.csv",
            )


def _automobile_entry(
    run: Run, estimator: str, parameter: str, quantity: Quantity, printed: float, ags_factor: float
) -> Entry:
    """Judge one printed number. `ags_factor`, √(models / rows), turns our errors into AGS's."""
    entry = Entry(
        section=f"Automobiles, {COLUMNS[estimator]} column: {quantity.label}",
        item=_symbol(parameter),
        printed=number(printed, quantity.printed_decimals),
        ours=NO_NUMBER,
        tolerance=NO_NUMBER,
        verdict=_verdict_without_estimate(run, estimator),
        source="",
    )
    if (estimator, parameter) not in run.automobile.index:
        return entry

    our_row = run.automobile.loc[(estimator, parameter)]
    ours = our_row[quantity.column]
    entry = replace(
        entry,
        ours=number(ours, OUR_DECIMALS),
        tolerance=number(quantity.tolerance, OUR_DECIMALS),
        verdict=matched(ours, printed, quantity.tolerance),
        source=CG_FILE if estimator == "gmm_optimal" else "automobile.csv",
    )
    if estimator == "gmm_ags" and quantity is STD_ERROR:
        rescaled = ours * ags_factor
        return entry.explained(
            afterwards=matched(rescaled, printed, quantity.tolerance),
            reason="a scale factor in AGS's errors",
            evidence=f"Ours × √(models / rows) is {number(rescaled, OUR_DECIMALS)}",
        )
    if estimator == "gmm_optimal" and quantity is ESTIMATE and our_row["std_error"] > 0:
        gap = abs(ours - printed) / our_row["std_error"]
        return replace(entry, evidence=f"The gap is {number(gap)} of our standard error")
    return entry


def _verdict_without_estimate(run: Run, estimator: str) -> str:
    if estimator == "blp_1995":
        return TRANSCRIBED
    # A full run without the optional instruments writes CG's file with no rows.
    return NOT_CHECKED if (run.output / CG_FILE).exists() else NOT_JUDGED


def _symbol(parameter: str) -> str:
    """Write a name such as sigma[air] as σ[air]."""
    name, bracket, term = parameter.partition("[")
    return SYMBOLS[name] + bracket + term
