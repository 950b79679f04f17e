"""What the commands share: checking where they will write, and writing."""

import io
import json
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from blpmle.cli.arguments import in_flags
from blpmle.errors import BLPWarning, InputError
from blpmle.fit import Fit
from blpmle.reporting import files
from blpmle.reporting.report import Report, number, printable

FIGURE_FORMATS = (".png", ".pdf", ".svg")


@contextmanager
def hearing() -> Iterator[list[str]]:
    """A list that holds the block's warnings once it has ended."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BLPWarning)
        yield messages
    messages += [str(warning.message) for warning in caught]


def check_outputs(outputs: list[str | None], inputs: list[str | None]) -> None:
    """Refuses before a long fit what would fail after it, or would destroy its data."""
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


def products_of(fitted: Fit) -> pd.DataFrame:
    spec = fitted._spec
    columns = {
        "market_ids": [spec.market_ids[t] for t in spec.sample.market],
        "firm_ids": spec.firm_ids if spec.owned else None,
        "product_ids": spec.product_ids,
        "shares": spec.sample.shares,
        "prices": spec.sample.prices,
    }
    return pd.DataFrame({k: v for k, v in columns.items() if v is not None}, spec.index)


def with_flags(report: Report) -> Report:
    return replace(report, notes=list(map(in_flags, report.notes)))


def tabled(title: str, fact: tuple[str, str], table: pd.DataFrame) -> Report:
    rows = [[str(name), *map(number, values)] for name, values in table.iterrows()]
    return Report(title, [fact], ["", *(x.replace("_", " ") for x in table.columns)], rows)


def print_json(**fields: Any) -> None:
    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(finite, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(finite(fields), indent=2, allow_nan=False), flush=True)


def check_figure(path: str | None) -> None:
    if path and Path(path).suffix.lower() not in FIGURE_FORMATS:
        raise InputError(f"--figure must end in one of {', '.join(FIGURE_FORMATS)}.")


def write_figure(path: str, plot: Callable[[], Any]) -> None:
    with hearing() as notes:
        plot().savefig(buffer := io.BytesIO(), format=Path(path).suffix.lower()[1:])
    for note in notes:
        print(printable(note), file=sys.stderr)
    files.write(path, buffer.getvalue())
