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
    USUAL,
    Run,
    counted,
)
from replication.publishing.formats import Latex, number
from replication.publishing.tables import Row, Section, Table


def ledger(output: Path) -> pd.DataFrame:
    """Every entry, judged from the result files in `output`."""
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
    counts = pd.crosstab(entries["section"], entries["verdict"]).loc[entries["section"].unique()]
    counts = counts.reindex(columns=list(counted(entries["verdict"])), fill_value=0)
    body: list[Row | Section] = [
        [section, *(number(count, 0) if count else "" for count in row)]
        for section, row in counts.iterrows()
    ]
    body += [Section(), ["All", *(number(count, 0) for count in counts.sum())]]
    return Table([["", *(_short(verdict).capitalize() for verdict in counts)]], body)


def reasons_table(entries: pd.DataFrame) -> Table:
    counts = entries.loc[entries["verdict"] == EXPLAINED, "reason"].value_counts()
    body = [[reason[0].upper() + reason[1:], number(n, 0)] for reason, n in counts.items()]
    return Table([["Reason", "Entries"]], body)


def claims_table(entries: pd.DataFrame) -> Table:
    body = [
        [row.item, row.printed, row.ours, row.tolerance, _verdict(row.verdict), row.note]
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
    groups = {
        "all": entries,
        "sim": entries[entries["section"].str.startswith("Simulations")],
        **{
            column.lower(): entries[entries["section"].str.contains(f"{column} column")]
            for column in cells.COLUMNS.values()
        },
    }
    quoted = {}
    for group, rows in groups.items():
        quoted[f"ledger.{group}"] = number(len(rows), 0)
        for verdict in USUAL:
            name = f"ledger.{group}.{verdict.split()[-1]}"
            quoted[name] = number((rows["verdict"] == verdict).sum(), 0)
    return quoted | {f"ledger.claims.{k}": str(n) for k, n in claims.tally(entries).items()}


def _short(verdict: str) -> str:
    return "not judged" if verdict == NOT_JUDGED else verdict.removeprefix("only ")


def _verdict(verdict: str) -> str:
    return Latex(rf"\textbf{{{verdict}}}") if verdict == DIFFERS else _short(verdict)
