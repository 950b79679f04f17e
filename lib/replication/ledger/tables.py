"""The ledger as a result file, as tables, and as numbers for the paper's prose."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

from replication.ledger import cells, claims
from replication.ledger.entries import (
    EXPLAINED,
    NOT_JUDGED,
    Run,
    cg_verdicts,
    counted,
    is_in_cg_column,
)
from replication.publishing.formats import number, percent
from replication.publishing.tables import Row, Section, Span, Table


def ledger(output: Path) -> pd.DataFrame:
    """Judge every number in the paper's result tables.

    Args:
        output: The build directory that holds a run's result files.

    Returns:
        A row for each `Entry`. A last column, `report`, names the notebook that discusses it.
    """
    run = Run(output)
    entries = [*cells.data(), *cells.automobile(run), *cells.simulation(run)]
    table = pd.DataFrame(map(asdict, entries))
    simulated = table["source"].str.startswith("simulation")
    return table.assign(report=np.where(simulated, "simulation_exhibits", "automobile_tables"))


def totals_table(entries: pd.DataFrame) -> Table:
    """Count a ledger's entries by section and verdict, apart from the CG column."""
    entries = entries[~is_in_cg_column(entries)]
    counts = pd.crosstab(entries["section"], entries["verdict"]).reindex(
        index=entries["section"].unique(), columns=list(counted(entries)), fill_value=0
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


def claims_table(output: Path) -> Table:
    """Tabulate the paper's main claims, from the result files in a build directory."""
    run = Run(output)
    body: list[Row | Section] = [
        Section("Simulations"),
        *claims.simulation(run),
        Section("Automobiles, on the original draws"),
        *claims.automobile(run),
    ]
    header: list[Row] = [
        ["", Span("Do we get the statistic?", 3), Span("Does it support the words?", 4)],
        ["Claim", "Original", "Replicated", "", "It does if", "Replicated", Span("Corrected", 2)],
    ]
    notes = (
        "A cell is one parameter in one scenario. We get a statistic if ours is within "
        f"{percent(claims.RELATIVE_TOLERANCE)} of the original, or within one cell or one "
        "percentage point. A dash in the first column means that the original is only drawn."
    )
    return Table(header, body, notes, align="lrrllcrl")


def numbers(entries: pd.DataFrame) -> dict[str, str]:
    """Count a ledger's entries outside the CG column, and word that column's verdicts."""
    quoted = {
        "ledger.all": number((~is_in_cg_column(entries)).sum(), 0),
        "ledger.sim": number(entries["section"].str.startswith("Simulations").sum(), 0),
        "ledger.cg": cg_verdicts(entries),
    }
    for verdict, count in counted(entries).items():
        quoted[f"ledger.all.{verdict.split()[-1]}"] = number(count, 0)
    return quoted


def _short_name(verdict: str) -> str:
    return "not judged" if verdict == NOT_JUDGED else verdict.removeprefix("only ")
