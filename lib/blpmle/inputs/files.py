"""Opening a table, whatever holds it."""

import os
from collections.abc import Collection

import pandas as pd

from blpmle.errors import InputError
from blpmle.inputs.table import Table, from_frame

Source = pd.DataFrame | str | os.PathLike[str]


def load(
    source: Source,
    title: str,
    expected: Collection[str] = (),
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Table:
    if not isinstance(source, pd.DataFrame):
        raise InputError(f"The {title} must be a DataFrame.")
    return from_frame(title, source)
