"""Stata files. A labelled column keeps its numbers, and its labels serve only as names."""

import io
from collections.abc import Iterator

import pandas as pd

from blpmle import limits
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.table import Table, from_frame


def read_stata(data: bytes, name: str, title: str) -> Table:
    """Read a Stata file's bytes. `name` is the file's, and `title` is the table's."""
    with pd.read_stata(
        io.BytesIO(data), iterator=True, convert_categoricals=False, convert_dates=False
    ) as reader:
        frame = reader.read(limits.MAX_FILE_ROWS + 1)
    limits.check_file(name, rows=len(frame), cells=frame.size)

    value_labels = {}
    for header, shown in _columns_as_shown(data, list(frame.columns)):
        if isinstance(shown.dtype, pd.CategoricalDtype):
            if _are_distinct_ids(shown.cat.categories):
                value_labels[header] = shown.array
        elif shown.dtype.kind == "M":
            # A column in Stata's yearly format is left as numbers.
            holds_years = (shown.dt.year == frame[header]).all()
            if not holds_years:
                frame[header] = shown

    table = from_frame(title, frame)
    table.value_labels = {
        table.headers.index(header): labels for header, labels in value_labels.items()
    }
    return table


def _columns_as_shown(data: bytes, headers: list[str]) -> Iterator[tuple[str, pd.Series]]:
    """Each column that pandas can convert, with its value labels or as dates.

    pandas fails on a whole file if one column has repeated labels or impossible dates. The columns
    are then halved until the faulty ones stand alone, and those are left out.
    """
    try:
        converted = pd.read_stata(io.BytesIO(data), columns=headers)
    except (ValueError, OverflowError):
        if len(headers) > 1:
            middle = len(headers) // 2
            yield from _columns_as_shown(data, headers[:middle])
            yield from _columns_as_shown(data, headers[middle:])
    else:
        yield from converted.items()


def _are_distinct_ids(labels: pd.Index) -> bool:
    """Whether value labels still differ once they are read as ids, and none reads as missing."""
    as_ids = {str(ids.label(label)) for label in labels}
    return len(as_ids - ids.MISSING) == len(labels)
