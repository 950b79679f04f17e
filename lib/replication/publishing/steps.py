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
    """The record of one step of a run.

    Attributes:
        seconds: Its wall time.
        commit: The checkout's commit when it started.
        cpu_seconds: Its CPU time, which a file from an earlier release lacks.
        on_cluster: Whether a Dask cluster did work that `cpu_seconds` leaves out.
    """

    seconds: float
    commit: str
    cpu_seconds: float | None = None
    on_cluster: bool = False


@contextmanager
def timed(output: Path, name: str, *, on_cluster: bool = False) -> Iterator[list[float]]:
    """Announce a step, and record it if it succeeds.

    Args:
        output: The build directory.
        name: The step's name.
        on_cluster: Whether the step gives work to a Dask cluster.

    Yields:
        A list to which the step adds the CPU seconds of any process that nothing has waited for.
        The system counts only this process, and the descendants that have been waited for.
    """
    # Steps run side by side, so each line is written in one piece.
    sys.stderr.write(f"{name}: running\n")
    commit_at_start = commit()
    wall_start = time.monotonic()
    cpu_start = _cpu_seconds()
    extra_cpu_seconds: list[float] = []
    yield extra_cpu_seconds
    wall_seconds = time.monotonic() - wall_start
    cpu_seconds = _cpu_seconds() - cpu_start + sum(extra_cpu_seconds)
    step = Step(round(wall_seconds, 1), commit_at_start, round(cpu_seconds, 1), on_cluster)
    write(output / "steps" / f"{name}.json", json.dumps(step._asdict()) + "\n")
    sys.stderr.write(f"{name}: done in {duration(step.seconds)}\n")


def read_step(output: Path, name: str) -> Step | None:
    """Return the record of the step `name` in a build directory, or None if it has not run."""
    path = output / "steps" / f"{name}.json"
    return Step(**json.loads(path.read_text())) if path.exists() else None


def duration(seconds: float) -> str:
    """Format a length of time, as "4.2 s" or "3 min 20 s"."""
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes else f"{seconds:.1f} s"


def commit() -> str:
    """Name the checkout's commit.

    Returns:
        Its short hash, which ends in "-dirty" if a tracked file outside `REWRITTEN` differs. It is
        "unknown" outside a Git checkout.
    """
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
