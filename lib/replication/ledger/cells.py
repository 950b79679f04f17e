"""Entries for the numbers that the paper prints."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from replication.automobile.exhibits.spread import spread
from replication.ledger.entries import NOT_JUDGED, TRANSCRIBED, Entry, Run, judged
from replication.paths import RAW
from replication.publishing.formats import number
from replication.simulation import misses
from replication.simulation.design import SCENARIOS
from replication.simulation.labels import STATISTICS

COLUMNS = {"mle_published": "MLE", "gmm_ags": "AGS", "gmm_optimal": "CG", "blp_1995": "BLP"}
# The column of the result file, its name here, its printed decimals and its tolerance.
QUANTITIES = (("estimate", "estimates", 3, 0.002), ("std_error", "standard errors", 2, 0.01))
SYMBOLS = {"alpha": "α", "sigma": "σ", "beta": "β", "gamma": "γ"}
SCALE, SPREAD = "a scale factor in AGS's errors", "the CG column's draws and first stage"


def automobile(run: Run) -> Iterator[Entry]:
    facts = run.read("automobile_checks.csv").set_index("check")["value"]
    factor = np.sqrt(facts["models"] / facts["observations"])
    for estimator, column in COLUMNS.items():
        for quantity, label, decimals, tolerance in QUANTITIES:
            rebuilt = estimator == "gmm_optimal" and estimator in run.automobile.index
            ranges = _spread(run, quantity) if rebuilt else None
            section = f"Automobiles, {column} column: {label}"
            for parameter, printed in run.printed_automobile.loc[estimator, quantity].items():
                shown = _symbol(parameter), number(printed, decimals)
                if (estimator, parameter) not in run.automobile.index:
                    verdict = TRANSCRIBED if estimator == "blp_1995" else NOT_JUDGED
                    yield Entry(section, *shown, number(np.nan), number(np.nan), verdict, "")
                    continue
                ours = run.automobile.loc[(estimator, parameter), quantity]
                verdict = judged(abs(ours - printed) <= tolerance)
                judgement = number(ours, 3), number(tolerance, 3), verdict
                entry = Entry(section, *shown, *judgement, "automobile.csv")
                if (estimator, quantity) == ("gmm_ags", "std_error"):
                    scaled = ours * factor
                    evidence = f"Ours × √(models / rows) is {number(scaled, 3)}"
                    entry = entry.explained(abs(scaled - printed) <= tolerance, SCALE, evidence)
                if ranges is not None:
                    low, high, inside = ranges.loc[parameter, ["low", "high", "inside"]]
                    evidence = f"Rebuilds range from {number(low, 3)} to {number(high, 3)}"
                    entry = entry.explained(inside, SPREAD, evidence)
                yield entry


def data() -> Iterator[Entry]:
    cars = pd.read_csv(RAW / "blp_products.csv")
    for item, printed, ours in [
        ("Model-years", 2_217, len(cars)),
        ("Distinct models", 997, cars["clustering_ids"].nunique()),
    ]:
        values = number(printed, 0), number(ours, 0), "0", judged(ours == printed)
        yield Entry("Automobiles: the data", item, *values, "blp_products.csv")


def simulation(run: Run) -> Iterator[Entry]:
    printed = run.comparison.dropna(subset="printed")
    tried = misses.under_readings(
        run.simulation, run.comparison, run.read("simulation_readings.csv")
    )
    found = misses.findings(run.comparison, tried)[["reason", "evidence"]]
    printed = printed.join(found.astype(object).reindex(printed.index, fill_value=""))
    for statistic, title in STATISTICS.items():
        for (scenario, estimator, parameter), cell in printed.loc[statistic].iterrows():
            method = "GMM" if estimator == "gmm" else "MLE"
            yield Entry(
                f"Simulations: {title}",
                f"{SCENARIOS[scenario].label}: {method}, {_symbol(parameter)}",
                number(cell["printed"]),
                number(cell["value"], 3),
                number(cell["tolerance"], 3),
                judged(not cell["miss"], run.complete),
                "simulation.csv",
            ).explained(bool(cell["reason"]), cell["reason"], cell["evidence"])


def _spread(run: Run, quantity: str) -> pd.DataFrame:
    ours, printed = run.automobile.loc["gmm_optimal"], run.printed_automobile.loc["gmm_optimal"]
    return spread(run.read("automobile_rebuilds.csv"), ours, printed, quantity)


def _symbol(parameter: str) -> str:
    name, bracket, term = parameter.partition("[")
    return SYMBOLS[name] + bracket + term
