import asyncio
import errno
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import pytest

from replication.imports import closure
from replication.paths import RECORD, ROOT
from replication.simulation import study, workers
from replication.simulation.checkpoints import Checkpoints, code_fingerprint, read_block
from replication.simulation.study import run_study

SCENARIO = ["log_costs"]


@pytest.fixture
def blocks_run(monkeypatch):
    """Runs blocks in this process, and lists the replications that they held."""
    ran = []

    def run_here(blocks, count):
        for block in blocks:
            ran.extend(block.indices)
            yield workers.run_block(block.seed, block.scenario, block.indices)

    monkeypatch.setattr(study, "run_locally", run_here)
    return ran


def assert_recorded(results, replications):
    """The record was made in blocks of 100, by two workers, in one go."""
    record = pd.read_csv(RECORD / "simulation.csv")
    record = record[record["scenario"].isin(SCENARIO) & (record["replication"] < replications)]
    pd.testing.assert_frame_equal(results.estimates, record.reset_index(drop=True), atol=1e-4)


def once_saved(directory, action):
    """Starts a thread that acts as soon as a first block is on disk."""

    def wait():
        deadline = time.monotonic() + 300
        while not list(directory.glob("*/*.json")) and time.monotonic() < deadline:
            time.sleep(0.02)
        action()

    thread = threading.Thread(target=wait, daemon=True)
    thread.start()
    return thread


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_rerun_loses_only_the_work_in_flight(tmp_path, monkeypatch, blocks_run, fault):
    write_bytes = Path.write_bytes

    def fail_midway(path, data):
        if len(blocks_run) == 1:
            return write_bytes(path, data)
        write_bytes(path, data[:100])
        raise fault

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", fail_midway)
        with pytest.raises(type(fault)):
            run_study(tmp_path, 3, SCENARIO, block_size=1)
    assert [path.name for path in tmp_path.glob("*/*")] == ["log_costs-0000-0000.json"]

    results = run_study(tmp_path, 3, SCENARIO, block_size=2)
    assert (blocks_run, results.resumed) == ([0, 1, 1, 2], 1)
    assert_recorded(results, 3)


def test_other_or_damaged_work_is_never_mixed_in(tmp_path, monkeypatch, blocks_run):
    first = run_study(tmp_path, 1, SCENARIO)
    (saved,) = tmp_path.glob("*/*.json")
    other = run_study(tmp_path, 1, SCENARIO, seed=1)
    assert other.resumed == 0
    assert not other.estimates.equals(first.estimates)

    elsewhere = Checkpoints(tmp_path, 1, "other code")
    assert elsewhere.load() == {}
    shutil.copytree(saved.parent, elsewhere.directory)
    with pytest.warns(UserWarning, match="other settings"):
        assert elsewhere.load() == {}

    assert run_study(tmp_path, 1, SCENARIO).resumed == 1
    saved.write_text(saved.read_text()[:50])
    with pytest.warns(UserWarning, match="is not used"):
        assert_recorded(run_study(tmp_path, 1, SCENARIO), 1)


def test_only_estimator_code_changes_the_fingerprint(tmp_path):
    library = shutil.copytree(ROOT / "lib", tmp_path / "lib")

    def after(name, old, new):
        text = (library / name).read_text()
        assert old in text
        (library / name).write_text(text.replace(old, new))
        return code_fingerprint(library)

    assert after("blpmle/reporting/latex.py", "midrule", "hline") == code_fingerprint()
    assert after("replication/simulation/figures.py", "6.5", "7") == code_fingerprint()
    search = "blpmle/core/search/trust_region.py"
    assert after(search, "SciPy", "Scipy") == code_fingerprint()  # in docstrings and comments
    assert after(search, "INITIAL_RADIUS = 1.0", "INITIAL_RADIUS = 2.0") != code_fingerprint()


def test_the_scan_of_imports_finds_every_module_that_a_replication_loads():
    listing = "import sys, replication.simulation.estimate; print(*sys.modules)"
    names = subprocess.check_output([sys.executable, "-c", listing], text=True).split()
    ours = [name for name in names if name.partition(".")[0] in ("blpmle", "replication")]
    source = ROOT / "lib/replication/simulation/estimate.py"
    assert {Path(find_spec(name).origin) for name in ours} == {source, *closure(source)}


def test_a_block_of_format_1_opens_whole():
    settings, fits = read_block(Path(__file__).with_name("block-format-1.json"))
    assert settings["seed"] == 20211124
    assert [fit["estimator"] for fit in fits] == ["mle", "mle_published", "gmm", "gmm_optimal"]
    assert all(len(fit["estimate"]) == len(fit["std_error"]) == 3 for fit in fits)


def test_a_worker_with_other_code_refuses():
    with pytest.raises(RuntimeError, match="other estimator code"):
        workers.work(workers.Block(0, "other code", "log_costs", (0,)))


def test_a_killed_local_worker_costs_nothing(tmp_path, capsys):
    others = set(multiprocessing.active_children())

    def kill():
        os.kill((set(multiprocessing.active_children()) - others).pop().pid, signal.SIGKILL)

    killer = once_saved(tmp_path, kill)
    results = run_study(tmp_path, 4, SCENARIO, workers=2, block_size=1)
    killer.join()
    assert "A worker died" in capsys.readouterr().err
    assert set(multiprocessing.active_children()) == others
    assert_recorded(results, 4)


def test_dask_gives_the_same_numbers_though_a_worker_is_killed(tmp_path):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        with Client(cluster) as client:
            victim, _ = client.run(os.getpid).values()
        killer = once_saved(tmp_path, lambda: os.kill(victim, signal.SIGKILL))
        address = cluster.scheduler_address
        assert address.startswith("tcp://127.0.0.1:")
        results = run_study(tmp_path, 6, SCENARIO, scheduler=address, block_size=1)
        killer.join()
        with pytest.raises(ProcessLookupError):
            os.kill(victim, 0)
    assert_recorded(results, 6)


def test_a_cluster_with_no_worker_says_what_it_waits_for(tmp_path, capsys, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(workers, "REMINDER_SECONDS", 0)
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster:
        threading.Timer(2.5, cluster.scale, [1]).start()
        results = run_study(tmp_path, 1, SCENARIO, scheduler=cluster.scheduler_address)
    assert capsys.readouterr().err.count("Waiting for a worker: the scheduler has none") > 1
    assert_recorded(results, 1)


def test_a_wait_for_a_cluster_piles_nothing_up_and_ends_at_ctrl_c(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    nthreads, clients, tasks = Client.nthreads, set(), []

    async def count_tasks():
        return len(asyncio.all_tasks())

    def look(client):
        clients.add(client)
        tasks.append(client.sync(count_tasks))
        if len(tasks) == 4:
            threading.Timer(0.05, os.kill, [os.getpid(), signal.SIGINT]).start()
        assert len(tasks) < 50, "Ctrl-C did not end the wait"
        return nthreads(client)

    monkeypatch.setattr(Client, "nthreads", look)
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    # A suite that runs in the background starts with Ctrl-C ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with LocalCluster(n_workers=0, **options) as cluster, pytest.raises(KeyboardInterrupt):
            run_study(tmp_path, 40, SCENARIO, scheduler=cluster.scheduler_address, block_size=1)
    finally:
        signal.signal(signal.SIGINT, handler)
    # Waiters that were left behind would add 40 tasks at each look.
    assert tasks[3] - tasks[1] < 20
    assert [client.status for client in clients] == ["closed"]
