"""The wall time and commit of each step, kept in steps/ of the build directory."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from replication.publishing.files import write


class Step(NamedTuple):
    seconds: float
    commit: str


@contextmanager
def timed(output: Path, name: str) -> Iterator[None]:
    """Announce a step, and record it if it succeeds."""
    print(f"{name}: running", file=sys.stderr)
    start, started_at = time.monotonic(), commit()
    yield
    step = Step(round(time.monotonic() - start, 1), started_at)
    write(output / "steps" / f"{name}.json", json.dumps(step._asdict()) + "\n")
    print(f"{name}: done in {duration(step.seconds)}", file=sys.stderr)


def read_step(output: Path, name: str) -> Step | None:
    path = output / "steps" / f"{name}.json"
    return Step(**json.loads(path.read_text())) if path.exists() else None


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes else f"{seconds:.1f} s"


def commit() -> str:
    """The checkout's commit, ending in "-dirty" if a tracked file differs from it."""
    describe = ["git", "describe", "--always", "--dirty", "--abbrev=12", "--exclude=*"]
    try:
        return subprocess.check_output(describe, text=True, stderr=subprocess.DEVNULL).strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"
