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

# The version of a block's layout.
FORMAT = 1


def code_fingerprint(library: Path = ROOT / "lib", source: Path | None = None) -> str:
    """A hash of the code and libraries that make a block. Comments and docstrings do not count.

    Args:
        library: The folder that holds the packages `blpmle` and `replication`.
        source: The module that makes the block. By default it is the main study's. The hash also
            covers every module that it imports from `library`, directly or not.

    Returns:
        Sixteen hexadecimal digits.
    """
    digest = hashlib.sha256()
    for package in ("numba", "numpy", "scipy", "torch"):
        # A suffix such as "+cpu" names a build, and not another version.
        release, _, _ = version(package).partition("+")
        digest.update(release.encode())
    source = source or library / "replication" / "simulation" / "estimate.py"
    for path in (source, *closure(source, library)):
        digest.update(_syntax_without_docstrings(path).encode())
    return digest.hexdigest()[:16]


def _syntax_without_docstrings(path: Path) -> str:
    tree = ast.parse(path.read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        can_be_documented = ast.Module | ast.ClassDef | ast.FunctionDef
        if isinstance(node, can_be_documented) and ast.get_docstring(node) is not None:
            del node.body[0]
    return ast.dump(tree)


def read_block(path: Path) -> tuple[dict[str, object], list[Record]]:
    """Open one saved block, whichever code made it.

    Args:
        path: The block's JSON file.

    Returns:
        The settings, which are the seed and the code's fingerprint, and a record of each fit.

    Raises:
        ValueError: If the file is not JSON, or has a format that this release does not read.
    """
    block = json.loads(path.read_text(encoding="utf-8"))
    if block["format"] != FORMAT:
        raise ValueError(f"it has format {block['format']}, and this release reads {FORMAT}")
    return block["settings"], block["fits"]


class Checkpoints:
    """The saved blocks of one seed and one version of the code.

    Args:
        directory: The folder that holds the blocks of every seed and version.
        seed: The master seed.
        code: The result of `code_fingerprint`.
    """

    def __init__(self, directory: Path, seed: int, code: str) -> None:
        self.settings = {"seed": seed, "code": code}
        self.directory = directory / f"seed-{seed}-code-{code}"

    def load(self) -> dict[tuple[str, int], dict[str, Record]]:
        """The saved fits by (scenario, replication), and then by estimator.

        A block that is damaged, or was made with other settings, is skipped with a warning.
        """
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
                by_estimator = found.setdefault((fit["scenario"], fit["replication"]), {})
                by_estimator[fit["estimator"]] = fit
        return found

    def save(self, fits: Sequence[Record]) -> None:
        """Write the fits of one block, which are all of one scenario, to a file of their own."""
        indices = [fit["replication"] for fit in fits]
        name = f"{fits[0]['scenario']}-{min(indices):04}-{max(indices):04}.json"
        block = {"format": FORMAT, "settings": self.settings, "fits": fits}
        write(self.directory / name, json.dumps(block))
