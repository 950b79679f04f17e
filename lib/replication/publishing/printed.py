"""Every generated number that the paper prints, listed so that two runs can be compared."""

import re
from collections.abc import Iterator

import pandas as pd

from replication.publishing.insertion import DEFINITION

# The result file that holds the list.
NAME = "paper_numbers.csv"

# A generated table. Its groups are its name and its lines.
TABLE = re.compile(r"% BEGIN table (\S+)\s*\n(.*?)\s*% END table", re.DOTALL)

# Commands that only lay a table out. The numbers in their arguments are not printed.
LAYOUT = re.compile(
    r"\\multicolumn\{\d+\}\{\w\}|\\cmidrule\(lr\)\{[\d-]+\}|\\(begin|end)\{.*|\\par\b.*"
    r"|\\(top|mid|bottom)rule|\\ensuremath|\\emph"
)


def listing(source: str) -> pd.DataFrame:
    """List the text of each quoted number, and of each cell or note of a table.

    Args:
        source: The paper's LaTeX, with a run's exhibits inserted.

    Returns:
        The columns `place`, `label` and `text`. A place is a quoted number's name, or else
        TABLE:ROW:COLUMN, counted from one. The label is the first cell of that row.
    """
    rows = [(name, "", _plain(text)) for name, text in DEFINITION.findall(source)]
    for table, lines in TABLE.findall(source):
        rows += _cells(table, lines)
    return pd.DataFrame(rows, columns=["place", "label", "text"])


def _cells(table: str, lines: str) -> Iterator[tuple[str, str, str]]:
    rows = filter(None, map(_plain, lines.splitlines()))
    for row_number, row in enumerate(rows, start=1):
        cells = [cell.strip() for cell in row.split("&")]
        for column_number, cell in enumerate(cells, start=1):
            label = cells[0] if column_number > 1 else ""
            yield f"{table}:{row_number}:{column_number}", label, cell


def _plain(latex: str) -> str:
    return re.sub(r"[{}\\$]", "", LAYOUT.sub("", latex)).strip()
