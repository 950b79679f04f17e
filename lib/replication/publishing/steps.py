"""The wall time, CPU time and commit of each step, kept in steps/ of the build directory."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from replication.publishing.files import write

# `make all` and `make record` rewrite these, and no result is computed from them.
REWRITTEN = ("paper", "data/results")


class Step(NamedTuple):
    seconds: float
    commit: str
    cpu_seconds: float | None = None  # absent from older files
    on_cluster: bool = False  # a Dask cluster did work that `cpu_seconds` leaves out


@contextmanager
def timed(output: Path, name: str, *, on_cluster: bool = False) -> Iterator[list[float]]:
    """Announce a step, and record it if it succeeds.

    The system gives the CPU time of this process and of every descendant that has been waited for.
    The step adds the seconds of any others to the list that this yields.
    """
    sys.stderr.write(f"{name}: running\n")  # in one piece, since steps run side by side
    started_at, start, cpu_start = commit(), time.monotonic(), _cpu_seconds()
    others: list[float] = []
    yield others
    wall, cpu = time.monotonic() - start, _cpu_seconds() - cpu_start + sum(others)
    step = Step(round(wall, 1), started_at, round(cpu, 1), on_cluster)
    write(output / "steps" / f"{name}.json", json.dumps(step._asdict()) + "\n")
    sys.stderr.write(f"{name}: done in {duration(step.seconds)}\n")


def read_step(output: Path, name: str) -> Step | None:
    path = output / "steps" / f"{name}.json"
    return Step(**json.loads(path.read_text())) if path.exists() else None


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes else f"{seconds:.1f} s"


def commit() -> str:
    """The checkout's commit, ending in "-dirty" if a tracked file outside REWRITTEN differs."""
    sources = [".", *(f":(exclude){folder}" for folder in REWRITTEN)]
    try:
        head = _git("rev-parse", "--short=12", "HEAD")
        changed = _git("status", "--porcelain", "--untracked-files=no", "--", *sources)
    except (OSError, subprocess.CalledProcessError):
        return "unknown"
    return f"{head}-dirty" if changed else head


def _git(*arguments: str) -> str:
    command = ["git", "--no-optional-locks", *arguments]
    return subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).strip()


def _cpu_seconds() -> float:
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system
