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
    REPRODUCED,
    TRANSCRIBED,
    VERDICTS,
    Run,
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
    report = np.where(simulated, "simulation_exhibits", "automobile_tables")
    return table.assign(
        report=np.where(table["reason"] == cells.SPREAD, "automobile_robustness", report)
    )


def totals_table(entries: pd.DataFrame) -> Table:
    counts = pd.crosstab(entries["section"], entries["verdict"]).loc[entries["section"].unique()]
    shown = [verdict for verdict in VERDICTS if verdict != NOT_JUDGED or verdict in counts]
    counts = counts.reindex(columns=shown, fill_value=0)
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
        "are our reading of the paper's words."
    )
    header = ["Claim", "Printed", "Ours", "Rule", "Verdict", "Correct MLE"]
    return Table([header], body, notes, align="lrrrll")


def ledger_table(entries: pd.DataFrame) -> Table:
    body: list[Row | Section] = []
    for section, rows in entries.groupby("section", sort=False):
        body.append(Section(section))
        body += [
            [row.item, row.printed, row.ours, row.tolerance, _verdict(row.verdict)]
            for row in rows.itertuples()
        ]
    notes = (
        "For the simulations, the tolerance is three of our Monte Carlo standard errors plus the "
        "printed value's rounding. Fits that run away are not allowed to widen it."
    )
    return Table([["", "Printed", "Ours", "Tolerance", "Verdict"]], body, notes, align="lrrrl")


def numbers(entries: pd.DataFrame) -> dict[str, str]:
    groups = {
        "all": entries,
        "claims": entries[entries["section"] == claims.SECTION],
        **{
            column.lower(): entries[entries["section"].str.contains(f"{column} column")]
            for column in cells.COLUMNS.values()
        },
    }
    quoted = {}
    for group, rows in groups.items():
        quoted[f"ledger.{group}"] = number(len(rows), 0)
        for verdict in (REPRODUCED, EXPLAINED, DIFFERS, TRANSCRIBED):
            name = f"ledger.{group}.{verdict.split()[-1]}"
            quoted[name] = number((rows["verdict"] == verdict).sum(), 0)
    quoted["ledger.claims.fail"] = number(groups["claims"]["note"].str.endswith("fails").sum(), 0)
    return quoted


def _short(verdict: str) -> str:
    return "not judged" if verdict == NOT_JUDGED else verdict


def _verdict(verdict: str) -> str:
    return Latex(rf"\textbf{{{verdict}}}") if verdict == DIFFERS else _short(verdict)
