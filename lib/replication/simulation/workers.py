"""Runs blocks of replications on this machine's cores, or on a Dask cluster."""

import math
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Generator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import NamedTuple

import torch
from threadpoolctl import threadpool_limits

from replication.simulation.checkpoints import code_fingerprint
from replication.simulation.estimate import Record, run_block

# The local pool is started again at most this many times in a row with no block finished.
MAX_RESTARTS = 3
# The time between messages that a cluster has no worker.
REMINDER_SECONDS = 60
# The time between checks on a cluster that has finished nothing new.
POLL_SECONDS = 0.5

# The fingerprint of the code that this process imported. The files may have changed since.
_LOADED_CODE = code_fingerprint()


class Block(NamedTuple):
    """Replications of one scenario that a worker fits together."""

    seed: int
    code: str  # the fingerprint that the worker's code must have
    scenario: str
    indices: tuple[int, ...]


def work(block: Block) -> list[Record]:
    """Fit a block on one thread, and return a record for each estimator and replication."""
    if block.code != _LOADED_CODE:
        raise RuntimeError(
            "A worker has other estimator code, or other versions of numpy, scipy or torch, than "
            "the run it serves. Give it the same checkout and environment, and restart it."
        )
    torch.set_num_threads(1)
    with threadpool_limits(1):
        return run_block(block.seed, block.scenario, block.indices)


def local_cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_locally(blocks: Sequence[Block], workers: int) -> Generator[list[Record], None, None]:
    """Fit blocks in a pool of processes, which is started again if a worker dies.

    Args:
        blocks: The work to do.
        workers: The number of processes.

    Yields:
        The fits of each block, as it finishes.
    """
    waiting = list(blocks)
    failures = 0
    while waiting:
        unrelated_processes = set(multiprocessing.active_children())
        # Forking a process that has torch's threads can deadlock.
        context = multiprocessing.get_context("spawn")
        pool = ProcessPoolExecutor(min(workers, len(waiting)), context, follow_parent)
        try:
            futures = {pool.submit(work, block): block for block in waiting}
            for future in as_completed(futures):
                yield future.result()
                waiting.remove(futures[future])
                failures = 0
        except BrokenProcessPool as error:
            failures += 1
            if failures > MAX_RESTARTS:
                raise RuntimeError(
                    "Workers keep dying, perhaps for lack of memory. Finished work is saved; "
                    "run the same command to resume."
                ) from error
            print("A worker died. Starting again on the blocks in flight.", file=sys.stderr)
        finally:
            for process in set(multiprocessing.active_children()) - unrelated_processes:
                process.terminate()
            pool.shutdown(cancel_futures=True)


def run_on_dask(blocks: Sequence[Block], scheduler: str) -> Generator[list[Record], None, None]:
    """Fit blocks on a Dask cluster, which itself reassigns the blocks of a worker that dies.

    Args:
        blocks: The work to do.
        scheduler: The address of the cluster's scheduler.

    Yields:
        The fits of each block, as it finishes.
    """
    try:
        import distributed
    except ImportError as error:
        raise RuntimeError('SCHEDULER needs Dask: pip install ".[dask]"') from error
    try:
        client = distributed.Client(scheduler)
    except OSError as error:
        raise RuntimeError(f"No Dask scheduler answers at {scheduler}.") from error
    with client:
        waiting = distributed.as_completed([client.submit(work, block) for block in blocks])
        last_reminder = -math.inf
        while waiting.count():
            # Asking for a block that is not ready would hold up the reminder.
            if waiting.has_ready():
                yield next(waiting).result()
                continue
            # Workers can also leave midway, as when a cluster's jobs reach their time limit.
            if not client.nthreads() and time.monotonic() - last_reminder > REMINDER_SECONDS:
                last_reminder = time.monotonic()
                left = waiting.count()
                print(
                    f"Waiting for a worker: the scheduler has none, and {left} blocks are left. "
                    f"Start some with: dask worker {scheduler} --nworkers=-1 --nthreads 1",
                    file=sys.stderr,
                    flush=True,
                )
            time.sleep(POLL_SECONDS)


def follow_parent() -> None:
    """Leaves Ctrl-C to the parent, and ends this worker if the parent is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def watch() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
