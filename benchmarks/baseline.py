"""Default fits, against the same calls at the release that is our baseline for speed.

The two libraries take turns in one process, since the machine's speed drifts by more than they
differ.
"""

import importlib
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from types import ModuleType

import numpy as np
import pandas as pd

import blpmle

COMMIT = "df727ba"
TASTES = "1 + hpwt + air + mpd + space"
COST = "1 + log(hpwt) + air + log(mpg) + log(space) + trend"


def default_fits() -> Iterator[str]:
    with released(COMMIT) as release:
        yield from _default_fits(release.Model) if release else [missing(COMMIT)]


def _default_fits(released_model: type) -> Iterator[str]:
    models = blpmle.Model, released_model
    cars, draws = (pd.read_csv(f"data/raw/blp_{name}.csv") for name in ("products", "agents"))
    small = [
        (blpmle.simulate(30, seed=s), "1 + x + prices", "1 + x + w", "0 + x") for s in range(20)
    ]
    cases = {
        "30 simulated markets": (10 * small, {}),
        "automobiles": (
            4 * [(cars, TASTES, COST, TASTES, draws)],
            {"log_costs": True, "income": "income"},
        ),
    }
    for case, (problems, options) in cases.items():
        for method in ("fit_mle", "fit_gmm"):
            seconds, values = np.zeros((2, len(problems))), [None, None]
            for turn, problem in enumerate(problems):
                for k in (0, 1) if turn % 2 else (1, 0):
                    seconds[k, turn], values[k] = _timed(
                        partial(models[k], *problem, **options), method
                    )
                assert np.abs(values[0] - values[1]).max() < 1e-6, f"{case}: the estimates differ"
            ours, theirs = np.median(seconds, 1)
            ratio = np.median(seconds[1] / seconds[0])
            yield f"{case}, {method}(): {ours:.3f} s against {theirs:.3f} s; {ratio:.2f} × {COMMIT}"


def _timed(build, method: str) -> tuple[float, np.ndarray]:
    with warnings.catch_warnings(action="ignore"):
        model, started = build(), time.process_time()
        fit = getattr(model, method)(progress=False)
    return time.process_time() - started, fit.estimates.to_numpy()


def missing(commit: str) -> str:
    return f"Not run: this copy has no commit {commit}. Clone it with its history."


@contextmanager
def released(commit: str) -> Iterator[ModuleType | None]:
    """A release's `blpmle.model`, or None if git lacks that commit.

    Its modules are imported under our names, which are then given back.
    """

    def unload() -> dict:
        return {x: sys.modules.pop(x) for x in list(sys.modules) if x.split(".")[0] == "blpmle"}

    archive = subprocess.run(["git", "archive", commit, "lib/blpmle"], capture_output=True)
    if archive.returncode:
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        ours = unload()
        sys.path.insert(0, f"{folder}/lib")
        try:
            module = importlib.import_module("blpmle.model")
            assert module.__file__.startswith(folder)
        finally:
            del sys.path[0]
            unload()
            sys.modules.update(ours)
        yield module
