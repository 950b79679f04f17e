"""The three automobile result tables, as each estimating notebook contributes them."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from replication.publishing.files import write


class Part(NamedTuple):
    parameters: pd.DataFrame
    fits: pd.DataFrame
    products: pd.DataFrame


def save(part: Part, path: Path) -> None:
    """JSON keeps every digit, so a later step can start exactly where this one ended."""
    write(path, json.dumps([frame.to_dict("list") for frame in part]))


def load(path: Path) -> Part:
    return Part(*map(pd.DataFrame, json.loads(path.read_text())))


def merged(parts: Sequence[Part]) -> Part:
    return Part(*(pd.concat(frames, ignore_index=True) for frames in zip(*parts, strict=True)))
