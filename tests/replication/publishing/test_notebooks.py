"""Notebooks under Make: the interpreter, parameters, progress, failure and interruption."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from replication.publishing import notebooks, reports
from replication.publishing.errors import BuildError
from replication.publishing.steps import read_step

PARAMETERS = '# %% tags=["parameters"]\noutput = "default"\nscale = "default"\n# %%\n'


def start(directory, code, *options):
    """Run a notebook for a user whose own python3 kernel is some other program."""
    decoy = directory / "home/jupyter/kernels/python3/kernel.json"
    decoy.parent.mkdir(parents=True)
    decoy.write_text(json.dumps({"argv": ["false"], "language": "python", "display_name": "x"}))
    (directory / "toy.py").write_text(PARAMETERS + code)
    home = {"HOME": str(directory / "home"), "JUPYTER_PATH": str(directory / "home/jupyter")}
    return subprocess.Popen(
        [sys.executable, "-m", notebooks.__name__, "toy.py", "out", "quick", *options],
        cwd=directory,
        env={**os.environ, **home},
        stderr=subprocess.PIPE,
        text=True,
    )


def wait_for(process, text):
    """Read a process's standard error until a line holds the text."""
    assert any(text in line for line in process.stderr), f"never printed {text}"


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_notebook_from_source_to_report(tmp_path, monkeypatch):
    code = r"""
import json, multiprocessing, os, sys, time
from pathlib import Path
from ipykernel.connect import get_connection_info
from tqdm import tqdm
from replication.publishing.formats import number

for _ in tqdm(range(2), desc="FITTING".lower()):
    pass
while not Path("seen").exists():
    time.sleep(0.02)
with multiprocessing.get_context("spawn").Pool(1) as pool:
    spawned = pool.apply(number, (1.0,))
link = get_connection_info(unpack=True)["transport"]
Path(output, "facts.json").write_text(json.dumps([sys.executable, scale, spawned, link]))
print("saved", Path(output).resolve())
# %% [markdown]
# # What is $\alpha$?
"""
    with start(tmp_path, code, "--writes", "out/facts.json") as process:
        try:
            # The notebook cannot finish until its progress bar has been seen.
            wait_for(process, "fitting")
        finally:
            (tmp_path / "seen").touch()
        printed = process.stderr.read()
    assert process.returncode == 0, printed
    facts = json.loads((tmp_path / "out/facts.json").read_text())
    assert facts == [sys.executable, "quick", "1.00", "ipc"]
    assert [path.name for path in (tmp_path / "home").rglob("*.*")] == ["kernel.json"]
    assert read_step(tmp_path / "out", "toy").seconds > 0

    monkeypatch.chdir(tmp_path)
    page = reports.render(Path("out/toy.ipynb"))
    for text in ("<math", "saved out", "Partial results"):
        assert text in page
    assert page.count("Show the code") == 1
    assert "fitting" not in page
    assert str(tmp_path) not in page
    assert not re.search(r'<script src|<link|(src|href)="http', page)


def test_cpu_time_counts_the_kernel_and_each_worker_once(tmp_path):
    """One worker is terminated with its pool, and another is still there when the kernel dies."""
    code = """
import multiprocessing, os, time
from pathlib import Path
burn = "import time\\nwhile time.process_time() < 2: pass"
ended, left = (multiprocessing.get_context("spawn").Pool(1) for _ in range(2))
ended.apply(exec, (burn,))
ended.terminate()
left.apply(exec, (burn,))
exec(burn)
time.sleep(1)
Path("kernel").write_text(str(time.process_time()))
"""
    process = start(tmp_path, code)
    printed = process.communicate()[1]
    assert process.returncode == 0, printed
    step = read_step(tmp_path / "out", "toy")
    kernel_seconds = float((tmp_path / "kernel").read_text())
    worker_seconds = 2
    burned = kernel_seconds + 2 * worker_seconds
    assert burned - 0.1 < step.cpu_seconds < burned + 1
    assert not step.on_cluster


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_stops_the_kernel_and_its_children(tmp_path, stop):
    code = """
import os, subprocess, sys
from pathlib import Path
child = subprocess.Popen(["sleep", "60"])
Path("pids").write_text(f"{os.getpid()} {child.pid}")
Path(output, "half.csv").touch()
print("waiting", file=sys.stderr)
child.wait()
"""
    with start(tmp_path, code, "--writes", "out/half.csv") as process:
        wait_for(process, "waiting")
        process.send_signal(stop)
        assert process.wait(timeout=20) == 130
    pids = [int(pid) for pid in (tmp_path / "pids").read_text().split()]
    deadline = time.monotonic() + 5
    while any(map(is_running, pids)):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    assert not list((tmp_path / "out").iterdir())


def test_a_long_temporary_directory_does_not_break_the_kernel(tmp_path, monkeypatch):
    long_directory = tmp_path / ("long" * 30)
    long_directory.mkdir()
    monkeypatch.setenv("TMPDIR", str(long_directory))
    process = start(tmp_path, "open('out/ran', 'w').close()")
    printed = process.communicate()[1]
    assert (tmp_path / "out/ran").exists(), printed


def test_a_kernel_has_one_thread(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    monkeypatch.setenv("MKL_NUM_THREADS", "4")
    process = start(tmp_path, "import torch\nassert torch.get_num_threads() == 1\n")
    _, errors = process.communicate()
    assert process.returncode == 0, errors


def test_an_old_file_does_not_pass_for_an_output(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/old.csv").touch()
    process = start(tmp_path, "pass", "--writes", "out/old.csv")
    assert "did not write out/old.csv" in process.communicate()[1]
    assert process.returncode == 1
    assert not list((tmp_path / "out").iterdir())


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ('# %%\noutput = "a"\nscale = "b"\n', "exactly one cell"),
        (PARAMETERS * 2, "exactly one cell"),
        (PARAMETERS.replace("scale", "size"), "no default for scale"),
    ],
)
def test_a_notebook_that_would_ignore_a_parameter_is_refused(tmp_path, source, message):
    (tmp_path / "toy.py").write_text(source)
    with pytest.raises(BuildError, match=message):
        notebooks.read(tmp_path / "toy.py", {"output": "out", "scale": "full"})
