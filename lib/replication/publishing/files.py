"""Atomic writes: a reader sees the old file or the new one, never a part."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def write(path: Path, content: str | bytes) -> None:
    """Write a temporary file beside the path, and then rename it.

    Args:
        path: The file. Any missing folders are made.
        content: Bytes, or text to be written as UTF-8 with its line endings as given.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        temporary.write_bytes(_as_bytes(content))
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def update(path: Path, content: str | bytes) -> None:
    """Call `write` only if the content differs, so that an unchanged file keeps its time."""
    data = _as_bytes(content)
    if not path.exists() or path.read_bytes() != data:
        write(path, data)


def write_csv(frame: "pd.DataFrame", path: str | Path, digits: int = 10) -> None:
    """Write a result file, with the same line endings on every system.

    Args:
        frame: The results. Its index is kept, as the first columns, only if it has a name.
        path: The file.
        digits: The number of significant digits in each float.
    """
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index()
    write(Path(path), frame.to_csv(index=False, lineterminator="\n", float_format=f"%.{digits}g"))


def _as_bytes(content: str | bytes) -> bytes:
    return content.encode() if isinstance(content, str) else content
