"""Runs the replications of our own economies on every core, and keeps each finished block."""

import inspect
import multiprocessing
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from threadpoolctl import threadpool_limits

from blpmle import BLPWarning
from replication.simulation.checkpoints import Checkpoints, code_fingerprint
from replication.simulation.estimate import Record
from replication.simulation.workers import follow_parent, local_cores

BLOCK = 10  # replications that are saved together

Rows = list[dict[str, Any]]
Work = Callable[[str, int], Rows]


def replicate(work: Work, seed: int, name: str, number: int) -> Rows:
    """A replication's seed is its number after the master's, whatever else is run."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BLPWarning)
        rows = work(name, seed + number)
    return [{"economy": name, "replication": number, **row} for row in rows]


def run(work: Work, seed: int, names: Iterable[str], count: int, saved: Path) -> pd.DataFrame:
    """Blocks in `saved` that this code made with this seed are not made again."""
    source = Path(inspect.getfile(work))
    store = Checkpoints(saved / source.stem, seed, code_fingerprint(source=source))
    wanted, done = {name: range(count) for name in names}, store.load()
    left = {name: [n for n in own if (name, n) not in done] for name, own in wanted.items()}
    blocks = [(name, x[k : k + BLOCK]) for name, x in left.items() for k in range(0, len(x), BLOCK)]
    # Forking a process that has torch's threads can deadlock.
    with ProcessPoolExecutor(local_cores(), multiprocessing.get_context("spawn"), _begin) as pool:
        for block in pool.map(partial(_block, work, seed), blocks):
            store.save(block)
    done = store.load()
    return pd.DataFrame(
        row for name, own in wanted.items() for n in own for row in done[name, n]["all"]["rows"]
    )


def _block(work: Work, seed: int, block: tuple[str, list[int]]) -> list[Record]:
    name, numbers = block
    return [
        {
            "scenario": name,
            "replication": n,
            "estimator": "all",
            "rows": replicate(work, seed, name, n),
        }
        for n in numbers
    ]


def _begin() -> None:
    follow_parent()
    torch.set_num_threads(1)
    threadpool_limits(1)
