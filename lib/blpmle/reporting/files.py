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

# A spreadsheet may run a cell as a formula if it starts with =, @, a tab, a carriage return or a
# sign. A sign is harmless if only a number follows it.
_SPREADSHEET_FORMULA = re.compile(r"\s*[=@]|[\t\r]|\s*[+-](?![0-9.]+$)")


@contextmanager
def accessing(path: PathLike, action: str) -> Iterator[None]:
    """Turn the system's refusal of a path, inside the `with` block, into an `InputError`.

    Args:
        path: The path as the user gave it.
        action: The word that completes "cannot be" in the message, such as "written".
    """
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError) as error:  # A character that no name can hold is a ValueError.
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be {action}: {cause}.") from error


def as_path(path: PathLike) -> Path:
    """Return the user's path with any leading ~ expanded.

    Raises:
        InputError: If the argument is neither text nor a path.
    """
    if not isinstance(path, str | bytes | os.PathLike):
        raise InputError(f"A file is named by text or a Path, not by a {type(path).__name__}.")
    return Path(os.path.expanduser(os.fsdecode(path)))


def real_path(path: PathLike) -> Path:
    """Return the absolute path that the user's path leads to, through any symbolic links."""
    return Path(os.path.realpath(as_path(path)))


def existing_mode(path: PathLike) -> int | None:
    """Look up the permissions of the file that writing to a path would replace.

    Args:
        path: Where the user wants a file.

    Returns:
        The existing file's mode, or None if there is no such file.

    Raises:
        InputError: If the path leads to a folder, a device or a pipe.
    """
    try:
        mode = real_path(path).stat().st_mode
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(mode):
        raise InputError(f"{path} cannot be written: it is not a regular file.")
    return mode


def write(path: PathLike, data: bytes) -> None:
    """Write a file atomically, so that a failure leaves any old file as it was.

    The data go to a temporary file in the same folder, which is then renamed.

    Args:
        path: Where to write. A file that is replaced passes on its permissions.
        data: The whole content.

    Raises:
        InputError: If the path cannot be written. The message gives the system's reason.
    """
    with accessing(path, "written"):
        target = real_path(path)
        mode = existing_mode(path)
        temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with temporary.open("xb") as stream:
                stream.write(data)
                stream.flush()
                os.fsync(stream.fileno())
            if mode is not None:
                temporary.chmod(mode)
            os.replace(temporary, target)
        finally:
            with suppress(OSError):
                temporary.unlink()


def write_csv(path: PathLike, table: pd.DataFrame) -> None:
    """Write a table as a CSV file that is safe to open in a spreadsheet.

    Args:
        path: Where to write.
        table: The table, whose index is left out. A cell or heading that a spreadsheet would run as
            a formula gains a leading apostrophe.
    """
    literal = table.map(_as_literal).rename(columns=_as_literal)
    text = literal.to_csv(index=False, lineterminator="\r\n")
    # Excel reads UTF-8 only after a byte-order mark.
    write(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _as_literal(cell: object) -> object:
    if isinstance(cell, str) and _SPREADSHEET_FORMULA.match(cell):
        return f"'{cell}"
    return cell
