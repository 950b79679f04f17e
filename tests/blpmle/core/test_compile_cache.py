"""A compiled loop runs its current code, whatever state its cache on disk is in."""

import os
import resource
import shutil
import subprocess
import sys
from contextlib import contextmanager
from importlib import import_module

import numba
import pytest
import torch
from numba.core import event

from blpmle.core import loops

# The loop and its helpers are in different files, as in the library.
LOOP = """
import toy_helpers
from blpmle.core.loops import on_tensors
from toy_helpers import OFFSET, scale

@on_tensors
def loop(x):
    x[0] = scale(x[0]) + OFFSET + toy_helpers.TABLE[1]
    return (x,)
"""
HELPERS = """
import numpy as np
from blpmle.core.loops import helper

OFFSET = 100.0
TABLE = np.array([0.0, 1000.0])
FACTOR = 2.0

@helper
def scale(x):
    return inner(x) + 10.0

@helper
def inner(x, sign=1.0):
    return sign * FACTOR * x
"""
RESULT = 1112.0  # of the loop at x = 1


class Toy:
    """The two modules above in a temporary folder, with a cache of their own."""

    def __init__(self, folder):
        self.folder = folder
        self.cache = folder / "cache"
        self.compiled = False  # whether the last run had to compile
        (folder / "toy_loop.py").write_text(LOOP)
        (folder / "toy_helpers.py").write_text(HELPERS)

    def edit_helpers(self, old, new):
        assert old in HELPERS
        (self.folder / "toy_helpers.py").write_text(HELPERS.replace(old, new))

    def load(self):
        """Import the loop anew, so that only the disk remembers earlier runs."""
        self.unload()
        return import_module("toy_loop").loop

    def unload(self):
        for name in ("toy_loop", "toy_helpers"):
            sys.modules.pop(name, None)

    def run(self, dtype=torch.float64):
        with event.install_recorder("numba:compile") as recorder:
            (result,) = self.load()(torch.ones(1, dtype=dtype))
        self.compiled = bool(recorder.buffer)
        return result.item()

    def run_in_new_process(self):
        script = (
            "import torch, toy_loop\n"
            "from numba.core import event\n"
            "with event.install_recorder('numba:compile') as recorder:\n"
            "    (result,) = toy_loop.loop(torch.ones(1, dtype=torch.float64))\n"
            "print(result.item(), len(recorder.buffer))"
        )
        environment = os.environ | {"NUMBA_CACHE_DIR": str(self.cache), "PYTHONHASHSEED": "random"}
        command = [sys.executable, "-B", "-c", script]
        result, events = subprocess.check_output(command, cwd=self.folder, env=environment).split()
        self.compiled = int(events) > 0
        return float(result)

    def files(self, pattern):
        found = sorted(self.cache.rglob(pattern))
        assert found
        return found


@pytest.fixture
def toy(tmp_path, monkeypatch):
    toy = Toy(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # Python's cache can miss a quick edit
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(toy.cache))
    numba.config.reload_config()
    yield toy
    toy.unload()
    monkeypatch.undo()
    numba.config.reload_config()


@contextmanager
def file_size_limit(size):
    """Make every write beyond `size` bytes fail with OSError, as on a full disk."""
    soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, hard))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))


def test_another_process_uses_the_cache_until_a_helper_changes(toy):
    assert toy.run() == RESULT
    assert toy.run_in_new_process() == RESULT
    assert not toy.compiled
    toy.edit_helpers("+ 10.0", "- 10.0")
    assert toy.run_in_new_process() == RESULT - 20


@pytest.mark.parametrize(
    ("old", "new", "change"),
    [
        pytest.param("FACTOR * x", "FACTOR * x * 2", 2, id="a helper's helper"),
        pytest.param("FACTOR = 2.0", "FACTOR = 3.0", 1, id="a helper's constant"),
        pytest.param("sign=1.0", "sign=-1.0", -4, id="a default argument"),
        pytest.param("OFFSET = 100.0", "OFFSET = 200.0", 100, id="an imported constant"),
        pytest.param("1000.0", "2000.0", 1000, id="an array read through its module"),
    ],
)
def test_a_change_in_another_file_replaces_the_cached_code(toy, old, new, change):
    assert toy.run() == RESULT
    files = toy.files("*.nb?")
    toy.edit_helpers(old, new)
    assert toy.run() == RESULT + change
    assert toy.files("*.nb?") == files


def test_a_change_of_compile_options_replaces_the_cached_code(toy, monkeypatch):
    toy.edit_helpers("OFFSET = 100.0", "OFFSET = 0.0")
    (toy.folder / "toy_loop.py").write_text(LOOP.replace("+ OFFSET", "/ OFFSET"))
    assert toy.run() == float("inf")
    monkeypatch.setitem(loops._OPTIONS, "error_model", "python")
    with pytest.raises(ZeroDivisionError):
        toy.run()


def flip_a_byte_of_machine_code(content):
    """Damage a file so that it can still be unpickled."""
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("*.nbi", lambda content: b""),
        ("*.nbi", lambda content: content[:-20]),
        ("*.nbi", lambda content: b"no pickle"),
        ("*.nbc", lambda content: b""),
        ("*.nbc", lambda content: bytes(len(content))),
        ("*.nbc", flip_a_byte_of_machine_code),
    ],
)
def test_a_damaged_file_is_replaced(toy, pattern, damage):
    toy.run()
    for path in toy.files(pattern):
        path.write_bytes(damage(path.read_bytes()))
    assert toy.run() == RESULT
    assert toy.compiled
    assert toy.run() == RESULT
    assert not toy.compiled


@pytest.mark.parametrize("free_bytes", [0, 4000])  # room for nothing, or for the index alone
def test_a_full_disk_does_not_stop_the_loop(toy, free_bytes):
    with file_size_limit(free_bytes):
        result = toy.run()
    assert result == RESULT
    assert not list(toy.cache.rglob("*.nbc"))
    assert toy.run() == RESULT
    assert toy.files("*.nbc")


def test_a_folder_that_can_no_longer_be_written_does_not_stop_the_loop(toy):
    loop = toy.load()
    shutil.rmtree(toy.cache)
    toy.cache.touch()
    assert loop(torch.ones(1))[0].item() == RESULT


def test_an_index_that_points_to_code_for_other_types_is_not_believed(toy):
    """Two processes that compile at once can both write the same data file."""
    toy.run(torch.float32)
    toy.run(torch.float64)
    single, double = toy.files("*.nbc")
    double.write_bytes(single.read_bytes())
    assert toy.run(torch.float64) == RESULT
    assert toy.compiled
