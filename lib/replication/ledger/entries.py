"""A line of the ledger, and the results that it is judged from."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import pandas as pd

from replication.paths import PUBLISHED
from replication.simulation import summary

REPRODUCED, TRANSCRIBED = "reproduced", "only transcribed"
EXPLAINED = "explained"  # it differs, and a computation of the pipeline shows why
DIFFERS = "differs"  # and no cause is known
NOT_JUDGED = "not judged in a quick run"
VERDICTS = (REPRODUCED, EXPLAINED, DIFFERS, TRANSCRIBED, NOT_JUDGED)


@dataclass(frozen=True)
class Entry:
    section: str
    item: str
    printed: str
    ours: str
    tolerance: str
    verdict: str
    source: str  # the result file that `ours` comes from
    note: str = ""
    reason: str = ""  # for an explained entry: the cause, and the numbers that show it
    evidence: str = ""

    def explained(self, passes: bool, reason: str, evidence: str) -> "Entry":
        """An entry that differs is explained only if the evidence passes its rule."""
        if self.verdict != DIFFERS or not passes:
            return self
        return replace(self, verdict=EXPLAINED, reason=reason, evidence=evidence)


def judged(holds: bool, complete: bool = True) -> str:
    return NOT_JUDGED if not complete else REPRODUCED if holds else DIFFERS


class Run:
    """The result files of one run."""

    def __init__(self, output: Path) -> None:
        self.output = output

    def read(self, name: str) -> pd.DataFrame:
        return pd.read_csv(self.output / name)

    @cached_property
    def automobile(self) -> pd.DataFrame:
        return self.read("automobile.csv").set_index(["estimator", "parameter"])

    @cached_property
    def printed_automobile(self) -> pd.DataFrame:
        return pd.read_csv(PUBLISHED / "automobile.csv").set_index(["estimator", "parameter"])

    @cached_property
    def simulation(self) -> pd.DataFrame:
        return self.read("simulation.csv")

    @cached_property
    def comparison(self) -> pd.DataFrame:
        return summary.comparison(self.simulation)

    @property
    def complete(self) -> bool:
        """Whether there are enough replications for a verdict on the simulations."""
        return bool(self.comparison["judged"].any())
