"""A line of the ledger, and the results that it is judged from."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import pandas as pd

from replication.automobile.exhibits.results import read_estimates
from replication.paths import PUBLISHED
from replication.simulation import summary

# Our number is within the tolerance of the printed one, and zero is not.
REPRODUCED = "reproduced"

# Our number is within the tolerance, but zero would have been too.
UNINFORMATIVE = "uninformative"

# Our number differs, and a stated computation turns it into the printed one.
EXPLAINED = "explained"

# Our number differs, and no computation of ours turns it into the printed one.
DIFFERS = "differs"

# The paper quotes the number from another, and we do not try to reproduce it.
TRANSCRIBED = "only transcribed"

# The run lacked the optional input that the number needs.
NOT_CHECKED = "not checked"

# The run was too short to give a verdict.
NOT_JUDGED = "not judged in a quick run"

# The verdicts whose counts are shown even when they are zero.
USUAL_VERDICTS = (REPRODUCED, UNINFORMATIVE, EXPLAINED, DIFFERS, TRANSCRIBED)

# Every verdict, in the order in which they are shown.
VERDICTS = (*USUAL_VERDICTS, NOT_CHECKED, NOT_JUDGED)


@dataclass(frozen=True)
class Entry:
    """One line of the ledger. Its fields are columns of ledger.csv, and all are formatted text.

    Attributes:
        section: The paper's table, or part of a table, that the entry belongs to.
        item: The cell.
        printed: The paper's value.
        ours: Our value.
        tolerance: How far apart the two may be.
        verdict: One of `VERDICTS`.
        source: The result file that our value comes from.
        reason: For an explained entry, the cause of the difference.
        evidence: The numbers that explain the difference, or show how large it is.
    """

    section: str
    item: str
    printed: str
    ours: str
    tolerance: str
    verdict: str
    source: str
    reason: str = ""
    evidence: str = ""

    def explained(self, afterwards: str, reason: str, evidence: str) -> "Entry":
        """Try to explain a difference by a computation on our number.

        Args:
            afterwards: The verdict on our number once the computation has been applied to it.
            reason: The cause that the computation stands for.
            evidence: The computation and its result.

        Returns:
            An explained entry if this one differs and the computed number reproduces. Otherwise
            this entry as it is.
        """
        if self.verdict != DIFFERS or afterwards != REPRODUCED:
            return self
        return replace(self, verdict=EXPLAINED, reason=reason, evidence=evidence)


def matched(ours: float, printed: float, tolerance: float) -> str:
    """Give the verdict on a number. A check that zero would pass cannot count in its favour.

    Args:
        ours: Our value. NaN differs from every number.
        printed: The paper's value.
        tolerance: How far apart the two may be.

    Returns:
        `REPRODUCED`, `UNINFORMATIVE` or `DIFFERS`.
    """
    is_near = abs(ours - printed) <= tolerance
    if not is_near:
        return DIFFERS
    return REPRODUCED if abs(printed) > tolerance else UNINFORMATIVE


def is_in_cg_column(entries: pd.DataFrame) -> pd.Series:
    """Mark the rows that we rebuild from another paper's instruments, and so count separately."""
    return entries["section"].str.contains("CG column")


def counted(entries: pd.DataFrame) -> dict[str, int]:
    """Count each of the usual verdicts outside the CG column, and any other that occurs there."""
    verdicts = entries.loc[~is_in_cg_column(entries), "verdict"]
    counts = {verdict: int((verdicts == verdict).sum()) for verdict in VERDICTS}
    return {
        verdict: count for verdict, count in counts.items() if count or verdict in USUAL_VERDICTS
    }


def cg_verdicts(entries: pd.DataFrame) -> str:
    """Say in a sentence how the CG column fares, or that the run did not check it."""
    verdicts = entries.loc[is_in_cg_column(entries), "verdict"]
    if verdicts.isin([NOT_CHECKED, NOT_JUDGED]).all():
        return (
            f"The {len(verdicts)} numbers of the CG column are not checked, since that needs a "
            "full run with the optional instruments."
        )
    reproduced = (verdicts == REPRODUCED).sum()
    differing = (verdicts == DIFFERS).sum()
    return (
        f"Of the {len(verdicts)} numbers of the CG column, {reproduced} reproduce, {differing} "
        f"differ, and the check is uninformative for {(verdicts == UNINFORMATIVE).sum()}."
    )


class Run:
    """The result files of one run.

    Args:
        output: The run's build directory.
    """

    def __init__(self, output: Path) -> None:
        self.output = output

    def read(self, name: str) -> pd.DataFrame:
        """Read the result file of that name."""
        return pd.read_csv(self.output / name)

    @cached_property
    def automobile(self) -> pd.DataFrame:
        """Our automobile estimates and standard errors, by estimator and parameter."""
        return read_estimates(self.output)

    @cached_property
    def printed_automobile(self) -> pd.DataFrame:
        """The paper's automobile estimates and standard errors, by estimator and parameter."""
        return pd.read_csv(PUBLISHED / "automobile.csv").set_index(["estimator", "parameter"])

    @cached_property
    def simulation(self) -> pd.DataFrame:
        """The estimates from every replication of the simulations."""
        return self.read("simulation.csv")

    @cached_property
    def comparison(self) -> pd.DataFrame:
        """Our statistics of the simulations, beside the printed ones and the tolerances."""
        return summary.comparison(self.simulation)

    @property
    def complete(self) -> bool:
        """Whether there are enough replications for a verdict on the simulations."""
        return bool(self.comparison["judged"].any())
