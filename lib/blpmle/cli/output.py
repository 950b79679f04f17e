"""What the commands share: checking where they will write, and writing."""

import io
import json
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from blpmle.cli.messages import in_flags
from blpmle.cli.status import Exit
from blpmle.core.market.sampling import selected_shares
from blpmle.errors import BLPWarning, InputError
from blpmle.fit import Fit
from blpmle.reporting import files
from blpmle.reporting.report import Report, number
from blpmle.reporting.text import printable

# The endings that the name of a figure may have.
FIGURE_FORMATS = (".png", ".pdf", ".svg")


def exit_status(fit: Fit) -> Exit:
    """The status of a command that made or used a fit."""
    return Exit.SUCCESS if fit.converged else Exit.NO_SOLUTION


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Give a list that holds the block's warnings once the block has ended.

    The library's warnings are `Notice`s there, and any others are plain text.
    """
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BLPWarning)
        yield messages
    for record in caught:
        warning = record.message
        has_code = isinstance(warning, BLPWarning) and warning.code is not None
        messages.append(warning.args[0] if has_code else str(warning))  # type: ignore[union-attr]


def distinct_in_flags(notes: Iterable[str]) -> list[str]:
    """Warnings in the terms of the command line, each only once."""
    return list(dict.fromkeys(map(in_flags, notes)))


def warning_fields(notes: Iterable[str]) -> dict[str, list[str | None]]:
    """The JSON fields for some warnings: their texts, and their codes in the same order.

    A warning from another library has the code None.
    """
    shown = [in_flags(note) for note in notes]
    return {"warnings": [*shown], "warning_codes": [getattr(note, "code", None) for note in shown]}


def fit_fields(fit: Fit) -> dict[str, Any]:
    """The JSON fields that describe a fit."""
    fields: dict[str, Any] = {
        "converged": fit.converged,
        "log_likelihood": fit.log_likelihood,
        "estimates": fit.estimates.to_dict(),
        "std_errors": fit.std_errors.to_dict(),
        "simulation_errors": fit.simulation_errors.to_dict(),
        "agreement": None if fit.agreement is None else fit.agreement.to_dict("index"),
        **warning_fields(fit.warnings),
    }
    if fit.effective_f:
        fields["effective_f"] = fit.effective_f
    if fit.micro is not None:
        micro = fit.micro.assign(selected=selected_shares(fit._state))
        fields["micro"] = micro.reset_index(names="moment").to_dict("records")
    return fields


def with_flags(report: Report) -> Report:
    """A report whose notes are in the terms of the command line."""
    return replace(report, notes=[in_flags(note) for note in report.notes])


def table_report(title: str, fact: tuple[str, str], table: pd.DataFrame) -> Report:
    """A report of a table of numbers, under a title and one labelled line of text."""
    header = ["", *(name.replace("_", " ") for name in table.columns)]
    rows = [[str(name), *map(number, values)] for name, values in table.iterrows()]
    return Report(title, [fact], header, rows)


def products_of(fit: Fit) -> pd.DataFrame:
    """The ids, shares and prices of a fit's products, under the index of its data."""
    spec = fit._spec
    columns = {
        "market_ids": [spec.market_ids[market] for market in spec.sample.market],
        "firm_ids": spec.firm_ids if spec.owned else None,
        "product_ids": spec.product_ids,
        "shares": spec.sample.shares,
        "prices": spec.sample.prices,
    }
    known = {name: column for name, column in columns.items() if column is not None}
    return pd.DataFrame(known, spec.index)


def print_json(fields: dict[str, Any]) -> None:
    """Print one JSON object, with null for each number that is missing or infinite."""
    print(json.dumps(_finite(fields), indent=2, allow_nan=False), flush=True)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def check_outputs(outputs: list[str | None], inputs: list[str | None]) -> None:
    """Refuse, before a long fit, any output that would fail after it or would destroy its data.

    Args:
        outputs: the files that the command will write, with None for a flag that is not given.
        inputs: likewise, the files that it will read.
    """
    sources = [files.as_path(name) for name in inputs if name]
    taken: set[Path] = set()
    for name in filter(None, outputs):
        with files.accessing(name, "written"):
            path = files.real_path(name)
            exists = files.existing_mode(name) is not None
            if exists and any(os.path.exists(x) and path.samefile(x) for x in sources):
                raise InputError(f"{name} is an input, and is left as it is. Name another file.")
        if path in taken:
            raise InputError(f"{name} is named for two outputs. Give each its own file.")
        if not (os.path.isdir(path.parent) and os.access(path.parent, os.W_OK)):
            raise InputError(f"{name} cannot be written: its directory is missing or read-only.")
        taken.add(path)


def check_figure(path: str | None) -> None:
    """Refuse the name of a figure, if it does not say which format to write."""
    if path and Path(path).suffix.lower() not in FIGURE_FORMATS:
        raise InputError(f"--figure must end in one of {', '.join(FIGURE_FORMATS)}.")


def write_figure(path: str, plot: Callable[[], Any]) -> None:
    """Write the Matplotlib figure that `plot` returns, and print any warnings to standard error."""
    buffer = io.BytesIO()
    with collecting_warnings() as notes:
        plot().savefig(buffer, format=Path(path).suffix.lower().removeprefix("."))
    for note in notes:
        print(printable(note), file=sys.stderr)
    files.write(path, buffer.getvalue())
