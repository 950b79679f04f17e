"""Entries for the numbers that the paper prints."""

from collections.abc import Iterator
from dataclasses import replace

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

COLUMNS = {"mle_published": "MLE", "gmm_ags": "AGS", "gmm_optimal": "CG", "blp_1995": "BLP"}
# The column of the result file, its name here, its printed decimals and its tolerance.
QUANTITIES = (("estimate", "estimates", 3, 0.002), ("std_error", "standard errors", 2, 0.01))
SYMBOLS = {"alpha": "α", "sigma": "σ", "beta": "β", "gamma": "γ"}
SCALE = "a scale factor in AGS's errors"
CG_FILE = "automobile_optimal.csv"


def automobile(run: Run) -> Iterator[Entry]:
    facts = run.read("automobile_checks.csv").set_index("check")["value"]
    factor = np.sqrt(facts["models"] / facts["observations"])
    # A full run without the optional instruments writes CG's file with no rows.
    lacking = NOT_CHECKED if (run.output / CG_FILE).exists() else NOT_JUDGED
    for estimator, column in COLUMNS.items():
        source = CG_FILE if estimator == "gmm_optimal" else "automobile.csv"
        for quantity, label, decimals, tolerance in QUANTITIES:
            section = f"Automobiles, {column} column: {label}"
            for parameter, printed in run.printed_automobile.loc[estimator, quantity].items():
                shown = _symbol(parameter), number(printed, decimals)
                if (estimator, parameter) not in run.automobile.index:
                    verdict = TRANSCRIBED if estimator == "blp_1995" else lacking
                    yield Entry(section, *shown, number(np.nan), number(np.nan), verdict, "")
                    continue
                ours, error = run.automobile.loc[(estimator, parameter), [quantity, "std_error"]]
                judgement = number(ours, 3), number(tolerance, 3), matched(ours, printed, tolerance)
                entry = Entry(section, *shown, *judgement, source)
                if (estimator, quantity) == ("gmm_ags", "std_error"):
                    evidence = f"Ours × √(models / rows) is {number(ours * factor, 3)}"
                    entry = entry.explained(
                        matched(ours * factor, printed, tolerance), SCALE, evidence
                    )
                if (estimator, quantity) == ("gmm_optimal", "estimate") and error > 0:
                    gap = number(abs(ours - printed) / error)
                    entry = replace(entry, evidence=f"The gap is {gap} of our standard error")
                yield entry


def data() -> Iterator[Entry]:
    cars, section = pd.read_csv(RAW / "blp_products.csv"), "Automobiles: the data"
    values = number(2_217, 0), number(len(cars), 0), "0", matched(len(cars), 2_217, 0)
    yield Entry(section, "Model-years", *values, "blp_products.csv")
    values = "997", number(cars["clustering_ids"].nunique(), 0), number(np.nan), TRANSCRIBED
    yield Entry(section, "Distinct models, as the paper quotes BLP", *values, "blp_products.csv")


def simulation(run: Run) -> Iterator[Entry]:
    cells = run.comparison.dropna(subset="printed")
    for statistic, title in STATISTICS.items():
        for (scenario, estimator, parameter), cell in cells.loc[statistic].iterrows():
            method = "GMM" if estimator == "gmm" else "MLE"
            printed, ours, tolerance = cell[["printed", "value", "tolerance"]]
            yield Entry(
                f"Simulations: {title}",
                f"{SCENARIOS[scenario].label}: {method}, {_symbol(parameter)}",
                number(printed),
                number(ours, 3),
                number(tolerance, 3),
                matched(ours, printed, tolerance) if run.complete else NOT_JUDGED,
                "simulation.csv",
            )


def _symbol(parameter: str) -> str:
    name, bracket, term = parameter.partition("[")
    return SYMBOLS[name] + bracket + term
