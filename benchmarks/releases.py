"""This library against release 625bf7a. Each case yields lines of a report.

Each library runs in a process of its own. They take turns, since the machine's speed drifts by more
than some of the differences, and each figure is the median ratio over the turns.
"""

import json
import os
import resource
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import blpmle
from baseline import checked_out, missing

COMMIT = "625bf7a"
OUR_LIBRARY = Path(blpmle.__file__).parents[1]


def default_fits() -> Iterator[str]:
    """The fits that the replication depends on."""
    turns = {
        "30 markets, likelihood": 9,
        "30 markets, GMM": 9,
        "automobiles, likelihood": 7,
        "automobiles, GMM": 9,
        "Nevo": 15,
        "Petrin": 3,
        "the study": 21,
    }
    yield from _compare(turns)


def richer_models() -> Iterator[str]:
    """Likelihood fits with conduct, nests and heteroskedasticity, and the plain logit's."""
    names = "logit", "conduct", "conduct, automobiles", "subnests", "rho by nest", "variance"
    yield from _compare(dict.fromkeys(names, 3))


def many_markets() -> Iterator[str]:
    """Small markets with product and market effects."""
    yield from _compare({"2,000 markets": 3, "20,000 markets": 1})


def startup() -> Iterator[str]:
    """`blpmle fit` on the demo data, as a whole process, against `import torch` alone."""
    with checked_out(COMMIT) as release, tempfile.TemporaryDirectory() as folder:
        if release is None:
            yield missing(COMMIT)
            return
        command = [sys.executable, "-m", "blpmle"]
        written = subprocess.run(
            [*command, "example", "demo"], cwd=folder, capture_output=True, text=True, check=True
        )
        fit = command + shlex.split(written.stdout.splitlines()[-1])[1:]
        runs = [
            ([sys.executable, "-c", "import torch"], OUR_LIBRARY),
            (fit, OUR_LIBRARY),
            (fit, release),
        ]
        times = np.array([[_process_time(*run, folder) for run in runs] for _ in range(8)])
        torch_alone, ours, theirs = times[1:].T  # the first turn may compile the loops
        yield (
            f"a first fit in a new process: {np.median(ours):.2f} s; "
            f"{np.median(ours / torch_alone):.2f} × import torch, "
            f"and {np.median(theirs / torch_alone):.2f} at {COMMIT}"
        )
        uncached = _process_time(fit, OUR_LIBRARY, folder, NUMBA_CACHE_DIR=folder)
        yield f"the first after installing, which compiles the loops: {uncached:.0f} s"


def _compare(turns: dict[str, int]) -> Iterator[str]:
    with checked_out(COMMIT) as release:
        if release is None:
            yield missing(COMMIT)
            return
        with _server(OUR_LIBRARY) as ours, _server(release) as theirs:
            for name, count in turns.items():
                yield _compare_one(name, count, [ours, theirs])


def _compare_one(name: str, turns: int, servers: Sequence[subprocess.Popen]) -> str:
    if turns > 1:  # one run first loads the compiled loops, unless it would take minutes
        for server in servers:
            _ask(server, name)
    seconds = np.zeros((2, turns))
    estimates = {}
    for turn in range(turns):
        for side in (0, 1) if turn % 2 else (1, 0):
            answer = _ask(servers[side], name)
            seconds[side, turn] = answer["seconds"]
            estimates[side] = answer["estimates"]
    assert estimates[0], f"{name} gave no estimates"
    np.testing.assert_allclose(estimates[0], estimates[1], rtol=1e-4, atol=1e-5, err_msg=name)
    ours, theirs = np.median(seconds, axis=1)
    speed = np.median(seconds[1] / seconds[0])
    return f"{name}: {ours:.2f} s against {theirs:.2f} s; {speed:.2f} times as fast as {COMMIT}"


@contextmanager
def _server(library: Path) -> Iterator[subprocess.Popen]:
    with subprocess.Popen(
        [sys.executable, Path(__file__).with_name("workloads.py")],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"PYTHONPATH": str(library)},
    ) as server:
        assert _ask(server, "30 markets, GMM")["library"].startswith(str(library))
        yield server


def _ask(server: subprocess.Popen, name: str) -> dict:
    print(name, file=server.stdin, flush=True)
    return json.loads(server.stdout.readline())


def _process_time(command: list[str], library: Path, folder: str, **variables: str) -> float:
    def children_time() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    started = children_time()
    environment = os.environ | {"PYTHONPATH": str(library)} | variables
    subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
    return children_time() - started
