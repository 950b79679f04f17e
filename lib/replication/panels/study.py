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

# The number of replications that are saved together.
BLOCK_SIZE = 10
# Checkpoints file each record under an estimator. Here one record holds the rows of all of them.
ALL_ESTIMATORS = "all"

Rows = list[dict[str, Any]]
# Simulates and fits one data set, given the name of an economy and a seed.
Work = Callable[[str, int], Rows]


def replicate(work: Work, seed: int, name: str, number: int) -> Rows:
    """Run one replication, with the library's warnings silenced.

    Args:
        work: Simulates and fits a data set.
        seed: The master seed. The replication's own seed is this plus its number.
        name: The economy.
        number: The replication's number.

    Returns:
        The rows that `work` gives, labelled with the economy and the number.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BLPWarning)
        rows = work(name, seed + number)
    return [{"economy": name, "replication": number, **row} for row in rows]


def run(work: Work, seed: int, names: Iterable[str], count: int, saved: Path) -> pd.DataFrame:
    """Run the replications that are not yet saved, and gather all of them into a table.

    Args:
        work: Simulates and fits a data set.
        seed: The master seed.
        names: The economies.
        count: The number of replications of each economy.
        saved: Where blocks are kept. Those that this code made with this seed are not made again.

    Returns:
        The rows of every replication, in order.
    """
    names = list(names)
    source = Path(inspect.getfile(inspect.unwrap(work)))
    checkpoints = Checkpoints(saved / source.stem, seed, code_fingerprint(source=source))
    done = checkpoints.load()
    blocks = []
    for name in names:
        left = [number for number in range(count) if (name, number) not in done]
        for first in range(0, len(left), BLOCK_SIZE):
            blocks.append((name, left[first : first + BLOCK_SIZE]))

    # Forking a process that has torch's threads can deadlock.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(local_cores(), context, _prepare_worker) as pool:
        for records in pool.map(partial(_run_block, work, seed), blocks):
            checkpoints.save(records)

    done = checkpoints.load()
    rows: Rows = []
    for name in names:
        for number in range(count):
            rows += done[name, number][ALL_ESTIMATORS]["rows"]
    return pd.DataFrame(rows)


def _run_block(work: Work, seed: int, block: tuple[str, list[int]]) -> list[Record]:
    name, numbers = block
    return [
        {
            "scenario": name,
            "replication": number,
            "estimator": ALL_ESTIMATORS,
            "rows": replicate(work, seed, name, number),
        }
        for number in numbers
    ]


def _prepare_worker() -> None:
    follow_parent()
    torch.set_num_threads(1)
    threadpool_limits(1)
