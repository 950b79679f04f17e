"""Writing a file whole or not at all, and naming the cause when a path cannot be used."""

import os
import re
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from blpmle.errors import InputError

PathLike = str | os.PathLike[str]

# A spreadsheet runs a cell that starts so. A signed number is harmless.
_FORMULA = re.compile(r"\s*[=@]|[\t\r]|\s*[+-](?![0-9.]+$)")


@contextmanager
def accessing(path: PathLike, action: str) -> Iterator[None]:
    """Turns the system's refusal of a path into an `InputError`.

    Args:
        path: as the user gave it.
        action: completes "cannot be", as "written" does.
    """
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError) as error:  # a ValueError is for a character that no name can hold
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be {action}: {cause}.") from error


def as_path(path: PathLike) -> Path:
    """The user's path, with any leading ~ expanded."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise InputError(f"A file is named by text or a Path, not by a {type(path).__name__}.")
    return Path(os.path.expanduser(os.fsdecode(path)))


def real_path(path: PathLike) -> Path:
    """The absolute path that the user's leads to, through any symbolic links."""
    return Path(os.path.realpath(as_path(path)))


def existing_mode(path: PathLike) -> int | None:
    """The mode of the file that writing to a path would replace, or None if there is none."""
    try:
        mode = real_path(path).stat().st_mode
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(mode):
        raise InputError(f"{path} cannot be written: it is not a regular file.")
    return mode


def write(path: PathLike, data: bytes) -> None:
    """Writes beside the file and then renames, so that a failure leaves the old file as it was."""
    with accessing(path, "written"):
        target = real_path(path)
        mode = existing_mode(path)
        draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with draft.open("xb") as stream:
                stream.write(data)
                stream.flush()
                os.fsync(stream.fileno())
            if mode is not None:
                draft.chmod(mode)
            os.replace(draft, target)
        finally:
            with suppress(OSError):
                draft.unlink()


def write_csv(path: PathLike, table: pd.DataFrame) -> None:
    """Text that a spreadsheet would run as a formula gains a leading apostrophe."""
    safe = table.map(lambda cell: f"'{cell}" if _is_formula(cell) else cell)
    text = safe.to_csv(index=False, lineterminator="\r\n")
    # Excel reads UTF-8 only after a byte-order mark.
    write(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _is_formula(cell: object) -> bool:
    return isinstance(cell, str) and bool(_FORMULA.match(cell))
