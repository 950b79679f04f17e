"""Runs the replications of our own economies on every core."""

import multiprocessing
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import pandas as pd
import torch
from threadpoolctl import threadpool_limits

from blpmle import BLPWarning
from replication.seeds import SEEDS
from replication.simulation.workers import follow_parent, local_cores

Rows = list[dict[str, Any]]


def replicate(work: Callable[[str, int], Rows], job: tuple[str, int]) -> Rows:
    """A replication's seed is its number after the master's, whatever else is run."""
    name, number = job
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BLPWarning)
        rows = work(name, SEEDS["panels"] + number)
    return [{"economy": name, "replication": number, **row} for row in rows]


def run(work: Callable[[str, int], Rows], names: Iterable[str], replications: int) -> pd.DataFrame:
    jobs = [(name, number) for name in names for number in range(replications)]
    # Forking a process that has torch's threads can deadlock.
    with ProcessPoolExecutor(local_cores(), multiprocessing.get_context("spawn"), _begin) as pool:
        done = pool.map(partial(replicate, work), jobs, chunksize=5)
        return pd.DataFrame([row for rows in done for row in rows])


def _begin() -> None:
    follow_parent()
    torch.set_num_threads(1)
    threadpool_limits(1)
