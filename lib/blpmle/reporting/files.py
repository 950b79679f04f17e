"""Writing a file whole or not at all."""

import os
import re
import uuid
from pathlib import Path

import pandas as pd

from blpmle.errors import InputError

PathLike = str | os.PathLike[str]

# A spreadsheet runs a cell that starts so. A signed number is harmless.
_FORMULA = re.compile(r"\s*[=@]|[\t\r]|\s*[+-](?![0-9.]+$)")


def write(path: PathLike, data: bytes) -> None:
    """Writes beside the file and then renames, so that a failure leaves the old file as it was."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if target.exists() and not target.is_file():
        raise InputError(f"{path} cannot be written: it is not a regular file.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}.") from error
    finally:
        if draft.exists():
            draft.unlink()


def write_csv(path: PathLike, table: pd.DataFrame) -> None:
    """Text that a spreadsheet would run as a formula gains a leading apostrophe."""
    safe = table.map(lambda cell: f"'{cell}" if _is_formula(cell) else cell)
    text = safe.to_csv(index=False, lineterminator="\r\n")
    # Excel reads UTF-8 only after a byte-order mark.
    write(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _is_formula(cell: object) -> bool:
    return isinstance(cell, str) and bool(_FORMULA.match(cell))
