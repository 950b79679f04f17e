"""Finished replications on disk.

A block of fits is one JSON file, in a folder named for the seed and the code that made it. Work
from other settings stays in its own folder: it is neither mixed in nor deleted.
"""

import ast
import hashlib
import json
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from replication.imports import closure
from replication.paths import ROOT
from replication.publishing.files import write
from replication.simulation.estimate import Record

FORMAT = 1


def code_fingerprint(library: Path = ROOT / "lib", source: Path | None = None) -> str:
    """A hash of the code and libraries that make a block. Comments and docstrings do not count.

    source: the module that makes it, if not the main study's.
    """
    digest = hashlib.sha256()
    for package in ("numba", "numpy", "scipy", "torch"):
        digest.update(version(package).partition("+")[0].encode())
    source = source or library / "replication" / "simulation" / "estimate.py"
    for path in (source, *closure(source, library)):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        for node in ast.walk(tree):
            documented = ast.Module | ast.ClassDef | ast.FunctionDef
            if isinstance(node, documented) and ast.get_docstring(node) is not None:
                del node.body[0]
        digest.update(ast.dump(tree).encode())
    return digest.hexdigest()[:16]


def read_block(path: Path) -> tuple[dict[str, object], list[Record]]:
    """The settings and the fits of one saved block, whichever code made it."""
    block = json.loads(path.read_text(encoding="utf-8"))
    if block["format"] != FORMAT:
        raise ValueError(f"it has format {block['format']}, and this release reads {FORMAT}")
    return block["settings"], block["fits"]


class Checkpoints:
    """The saved blocks of one seed and one version of the code."""

    def __init__(self, directory: Path, seed: int, code: str) -> None:
        self.settings = {"seed": seed, "code": code}
        self.directory = directory / f"seed-{seed}-code-{code}"

    def load(self) -> dict[tuple[str, int], dict[str, Record]]:
        """The fits by (scenario, replication), then by estimator."""
        found: dict[tuple[str, int], dict[str, Record]] = {}
        for path in sorted(self.directory.glob("*.json")):
            try:
                settings, fits = read_block(path)
                if settings != self.settings:
                    raise ValueError("it was made with other settings")
            except (ValueError, KeyError, TypeError) as error:
                warnings.warn(f"{path} is not used, and its work is redone: {error}", stacklevel=2)
                continue
            for fit in fits:
                found.setdefault((fit["scenario"], fit["replication"]), {})[fit["estimator"]] = fit
        return found

    def save(self, fits: Sequence[Record]) -> None:
        indices = [fit["replication"] for fit in fits]
        name = f"{fits[0]['scenario']}-{min(indices):04}-{max(indices):04}.json"
        block = {"format": FORMAT, "settings": self.settings, "fits": fits}
        write(self.directory / name, json.dumps(block))
