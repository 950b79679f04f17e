"""The ledger as a web table that can be filtered, with a link from each row to its report."""

from collections.abc import Iterable
from html import escape

import pandas as pd

from replication.ledger.entries import VERDICTS


def listing(entries: pd.DataFrame) -> str:
    menus = _menu("verdict", (v for v in VERDICTS if (entries["verdict"] == v).any()))
    menus += _menu("table", entries["section"].unique())
    head = "".join(f"<th>{x}</th>" for x in ("Entry", "Printed", "Ours", "Tolerance", "Verdict"))
    return (
        f'<form class="filters" hidden>{menus}<output></output></form><table id="entries">'
        f"<thead><tr>{head}</tr></thead><tbody>{''.join(map(_row, entries.to_dict('records')))}"
        "</tbody></table>"
    )


def _menu(name: str, values: Iterable[str]) -> str:
    options = "".join(f"<option>{escape(value)}</option>" for value in values)
    return (
        f'<label>{name.capitalize()} <select name="{name}"><option value="">all</option>'
        f"{options}</select></label>"
    )


def _row(entry: dict[str, str]) -> str:
    text = {key: escape(value) for key, value in entry.items()}
    numbers = "".join(
        f'<td data-label="{key}">{text[key]}</td>' for key in ("printed", "ours", "tolerance")
    )
    evidence = f"<small>{text['evidence']}</small>" if entry["evidence"] else ""
    return (
        f'<tr data-verdict="{text["verdict"]}" data-table="{text["section"]}">'
        f'<td><a href="{text["report"]}.html">{text["item"]}</a>'
        f"<small>{text['section']}</small></td>"
        f'{numbers}<td><span class="{entry["verdict"].split()[0]}">{text["verdict"]}</span>'
        f"{evidence}</td></tr>"
    )
