"""Earlier releases of the library, to compare speed with."""

import importlib
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType


def missing(commit: str) -> str:
    return f"Not run: this copy has no commit {commit}. Clone it with its history."


@contextmanager
def checked_out(commit: str) -> Iterator[Path | None]:
    """Yield the `lib` folder of a temporary copy of a commit, or None if git lacks the commit."""
    archive = subprocess.run(["git", "archive", commit, "lib", "data"], capture_output=True)
    if archive.returncode:
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder, "lib")


@contextmanager
def released(commit: str) -> Iterator[ModuleType | None]:
    """Yield a release's `blpmle.model` in this process, or None if git lacks that commit.

    Its modules are imported under our names, which are then given back.
    """

    def unload() -> dict:
        return {x: sys.modules.pop(x) for x in list(sys.modules) if x.split(".")[0] == "blpmle"}

    with checked_out(commit) as library:
        if library is None:
            yield None
            return
        ours = unload()
        sys.path.insert(0, str(library))
        try:
            module = importlib.import_module("blpmle.model")
            assert module.__file__.startswith(str(library))
        finally:
            del sys.path[0]
            unload()
            sys.modules.update(ours)
        yield module
