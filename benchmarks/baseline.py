"""Default fits, against the same calls at the commit that is our baseline for speed."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np

COMMIT = "df727ba"


def default_fits() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", COMMIT, "lib/blpmle"], capture_output=True)
        if archive.returncode:
            yield f"Not run: this copy has no commit {COMMIT}. Clone it with its history."
            return
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        now, then = Path("lib").resolve(), Path(folder, "lib").resolve()
        runs = [_run(library) for library in (now, then) * 3 + (now,)]
    for case in runs[0]:
        gap = np.abs(np.subtract(runs[0][case]["values"], runs[1][case]["values"])).max()
        assert gap < 0.002, f"{case}: the estimates differ from {COMMIT}'s by {gap}"
        ours, theirs = (mean(run[case]["seconds"] for run in runs[k::2]) for k in (0, 1))
        yield (
            f"{case}: {ours:.3f} s against {theirs:.3f} s, largest gap {gap:.0e}; "
            f"{theirs / ours:.2f} × {COMMIT}"
        )


def _run(library: Path) -> dict[str, Any]:
    command = [sys.executable, str(Path(__file__).with_name("defaults.py"))]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(library)})
    report = json.loads(printed)
    assert Path(report["library"]).is_relative_to(library)
    return report["cases"]
