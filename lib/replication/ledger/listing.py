"""The ledger as a web table that can be filtered, with a link from each row to its report."""

from collections.abc import Iterable
from html import escape

import pandas as pd

from replication.ledger.entries import VERDICTS

# The ledger's columns of numbers, with their headings.
NUMBERS = {"printed": "Original", "ours": "Replicated", "tolerance": "Tolerance"}
HEADINGS = ("Entry", *NUMBERS.values(), "Verdict")


def listing(entries: pd.DataFrame) -> str:
    """Write the whole ledger as HTML.

    Args:
        entries: The ledger, as `tables.ledger` returns it.

    Returns:
        A table, after two menus that filter it. They stay hidden unless the page's script runs.
    """
    given = set(entries["verdict"])
    verdicts = [verdict for verdict in VERDICTS if verdict in given]
    menus = _menu("verdict", verdicts) + _menu("table", entries["section"].unique())
    head = "".join(f"<th>{heading}</th>" for heading in HEADINGS)
    body = "".join(map(_row, entries.to_dict("records")))
    return (
        f'<form class="filters" hidden>{menus}<output></output></form>'
        f'<table id="entries"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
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
        f'<td data-label="{label}">{text[key]}</td>' for key, label in NUMBERS.items()
    )
    evidence = f"<small>{text['evidence']}</small>" if entry["evidence"] else ""
    item = f'<a href="{text["report"]}.html">{text["item"]}</a><small>{text["section"]}</small>'
    css_class = entry["verdict"].split()[0]
    verdict = f'<span class="{css_class}">{text["verdict"]}</span>'
    return (
        f'<tr data-verdict="{text["verdict"]}" data-table="{text["section"]}">'
        f"<td>{item}</td>{numbers}<td>{verdict}{evidence}</td></tr>"
    )
