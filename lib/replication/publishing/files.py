"""Atomic writes: a reader sees the old file or the new one, never a part."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def write(path: Path, content: str | bytes) -> None:
    """Write beside the file, then rename. Text is UTF-8, with its line endings as given."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def update(path: Path, content: str | bytes) -> None:
    """Write only what differs, so that an unchanged file keeps its modification time."""
    data = content.encode() if isinstance(content, str) else content
    if not path.exists() or path.read_bytes() != data:
        write(path, data)


def write_csv(frame: "pd.DataFrame", path: str | Path, digits: int = 10) -> None:
    """Write a result file: columns only, floats to `digits` significant digits, LF endings."""
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index()
    write(Path(path), frame.to_csv(index=False, lineterminator="\n", float_format=f"%.{digits}g"))
