"""The ledger as a result file, as tables, and as numbers for the paper's prose."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

from replication.ledger import cells, claims
from replication.ledger.entries import (
    DIFFERS,
    EXPLAINED,
    NOT_JUDGED,
    USUAL_VERDICTS,
    Run,
    counted,
)
from replication.publishing.formats import Latex, number
from replication.publishing.tables import Row, Section, Table


def ledger(output: Path) -> pd.DataFrame:
    """Judge every printed number and main claim.

    Args:
        output: The build directory that holds a run's result files.

    Returns:
        A row for each `Entry`. A last column, `report`, names the notebook that discusses it.
    """
    run = Run(output)
    entries = [
        *claims.simulation(run),
        *claims.automobile(run),
        *cells.data(),
        *cells.automobile(run),
        *cells.simulation(run),
    ]
    table = pd.DataFrame(map(asdict, entries))
    simulated = table["source"].str.startswith("simulation")
    return table.assign(report=np.where(simulated, "simulation_exhibits", "automobile_tables"))


def totals_table(entries: pd.DataFrame) -> Table:
    """Count a ledger's entries by section and verdict."""
    counts = pd.crosstab(entries["section"], entries["verdict"]).reindex(
        index=entries["section"].unique(), columns=list(counted(entries["verdict"])), fill_value=0
    )
    body: list[Row | Section] = [
        [section, *(number(count, 0) if count else "" for count in row)]
        for section, row in counts.iterrows()
    ]
    body += [Section(), ["All", *(number(count, 0) for count in counts.sum())]]
    header = ["", *(_short_name(verdict).capitalize() for verdict in counts.columns)]
    return Table([header], body)


def reasons_table(entries: pd.DataFrame) -> Table:
    """Count a ledger's explained entries by their reason."""
    counts = entries.loc[entries["verdict"] == EXPLAINED, "reason"].value_counts()
    body = [[reason[0].upper() + reason[1:], number(count, 0)] for reason, count in counts.items()]
    return Table([["Reason", "Entries"]], body)


def claims_table(entries: pd.DataFrame) -> Table:
    """Tabulate a ledger's main claims."""
    body = [
        [row.item, row.printed, row.ours, row.tolerance, _verdict_cell(row.verdict), row.note]
        for row in entries[entries["section"] == claims.SECTION].itertuples()
    ]
    notes = (
        "Printed: the statistic in the paper's own tables or text. Ours and the verdict use the "
        "published likelihood. The last column applies the same rule to the correct one. The rules "
        "are our reading of the paper's words. The automobile claims are judged on its draws."
    )
    header = ["Claim", "Printed", "Ours", "Rule", "Verdict", "Correct MLE"]
    return Table([header], body, notes, align="lrrrll")


def numbers(entries: pd.DataFrame) -> dict[str, str]:
    """Count a ledger's entries for the paper's prose.

    Args:
        entries: The ledger.

    Returns:
        Formatted counts by name. "ledger.GROUP" counts a group's entries, and a name such as
        "ledger.GROUP.differs" counts those with one verdict. The groups are "all", "sim" and each
        column of the automobile table. "ledger.claims.KEY" is a count from `claims.tally`.
    """
    sections = entries["section"]
    groups = {"all": entries, "sim": entries[sections.str.startswith("Simulations")]}
    for column in cells.COLUMNS.values():
        groups[column.lower()] = entries[sections.str.contains(f"{column} column")]
    quoted = {}
    for group, rows in groups.items():
        quoted[f"ledger.{group}"] = number(len(rows), 0)
        for verdict in USUAL_VERDICTS:
            name = f"ledger.{group}.{verdict.split()[-1]}"
            quoted[name] = number((rows["verdict"] == verdict).sum(), 0)
    for key, count in claims.tally(entries).items():
        quoted[f"ledger.claims.{key}"] = str(count)
    return quoted


def _short_name(verdict: str) -> str:
    return "not judged" if verdict == NOT_JUDGED else verdict.removeprefix("only ")


def _verdict_cell(verdict: str) -> str:
    return Latex(rf"\textbf{{{verdict}}}") if verdict == DIFFERS else _short_name(verdict)
