"""Stata files. A labelled column keeps its numbers, and its labels serve only as names."""

import io

import pandas as pd

from blpmle.inputs.reading import ids, limits
from blpmle.inputs.reading.table import Table, from_frame


def read_stata(data: bytes, name: str, title: str) -> Table:
    plain = {"convert_categoricals": False, "convert_dates": False}
    with pd.read_stata(io.BytesIO(data), iterator=True, **plain) as reader:
        frame = reader.read(limits.MAX_FILE_ROWS + 1)
    limits.check_file(name, rows=len(frame), cells=frame.size)
    labels: dict[str, pd.Categorical] = {}

    def convert(columns: list[str]) -> None:
        try:
            shown = pd.read_stata(io.BytesIO(data), columns=columns)
        except (ValueError, OverflowError):
            # Repeated labels or impossible dates in one column must not affect the others.
            if len(columns) > 1:
                convert(columns[: len(columns) // 2])
                convert(columns[len(columns) // 2 :])
            return
        for header, column in shown.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                names = {str(ids.label(level)) for level in column.cat.categories}
                if len(names - ids.GAPS) == len(column.cat.categories):
                    labels[header] = column.array
            elif column.dtype.kind == "M" and not (column.dt.year == frame[header]).all():
                frame[header] = column

    convert(list(frame.columns))
    table = from_frame(title, frame)
    table.value_labels = {table.headers.index(header): named for header, named in labels.items()}
    return table
