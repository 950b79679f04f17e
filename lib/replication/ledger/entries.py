"""A line of the ledger, and the results that it is judged from."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import pandas as pd

from replication.automobile.exhibits.results import read_estimates
from replication.paths import PUBLISHED
from replication.simulation import summary

REPRODUCED, TRANSCRIBED = "reproduced", "only transcribed"
UNINFORMATIVE = "uninformative"  # within the tolerance, but so would zero have been
EXPLAINED = "explained"  # it differs, and a stated computation turns our number into print
DIFFERS = "differs"  # and no computation of ours does
NOT_CHECKED = "not checked"  # for want of the optional input
NOT_JUDGED = "not judged in a quick run"
USUAL = (REPRODUCED, UNINFORMATIVE, EXPLAINED, DIFFERS, TRANSCRIBED)
VERDICTS = (*USUAL, NOT_CHECKED, NOT_JUDGED)


@dataclass(frozen=True)
class Entry:
    section: str
    item: str
    printed: str
    ours: str
    tolerance: str
    verdict: str
    source: str  # the result file that `ours` comes from
    note: str = ""  # for a claim: its statistic under the correct likelihood, and whether it holds
    reason: str = ""  # for an explained entry: the cause, and the numbers that show it
    evidence: str = ""

    def explained(self, afterwards: str, reason: str, evidence: str) -> "Entry":
        """afterwards: the verdict on our number once the computation has been applied to it."""
        if self.verdict != DIFFERS or afterwards != REPRODUCED:
            return self
        return replace(self, verdict=EXPLAINED, reason=reason, evidence=evidence)


def judged(holds: bool, complete: bool = True) -> str:
    return NOT_JUDGED if not complete else REPRODUCED if holds else DIFFERS


def matched(ours: float, printed: float, tolerance: float) -> str:
    """The verdict on a number. A check that zero would pass cannot count in its favour."""
    if not abs(ours - printed) <= tolerance:
        return DIFFERS
    return REPRODUCED if abs(printed) > tolerance else UNINFORMATIVE


def counted(verdicts: pd.Series) -> dict[str, int]:
    """The count of each usual verdict, and of any other that was given."""
    counts = {verdict: int((verdicts == verdict).sum()) for verdict in VERDICTS}
    return {verdict: count for verdict, count in counts.items() if count or verdict in USUAL}


def unchecked(entries: pd.DataFrame) -> str:
    """Which rows need the optional input, if the run lacked it."""
    counts = entries.loc[entries["verdict"] == NOT_CHECKED, "section"].value_counts(sort=False)
    if counts.empty:
        return ""
    rows = " and ".join(f'"{section}" ({count} rows)' for section, count in counts.items())
    return f"Not checked: {rows}. They need CG_INSTRUMENTS, which data/README.md describes."


class Run:
    """The result files of one run."""

    def __init__(self, output: Path) -> None:
        self.output = output

    def read(self, name: str) -> pd.DataFrame:
        return pd.read_csv(self.output / name)

    @cached_property
    def automobile(self) -> pd.DataFrame:
        return read_estimates(self.output)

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
