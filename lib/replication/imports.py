"""The project's own modules that a file imports, directly or through others.

    python lib/replication/imports.py analysis/*.py

prints a word NOTEBOOK:MODULE for each. Make calls it, so it needs only the standard library.
"""

import ast
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path

LIBRARY = Path(__file__).resolve().parents[1]


def closure(source: Path, library: Path = LIBRARY) -> list[Path]:
    """Imports inside functions count. A package that is only passed through adds just its file."""
    followed, passed, waiting = {source}, set(), [source]
    while waiting:
        for name, used in _imported(waiting.pop().read_bytes()):
            path = library.joinpath(*name.split("."))
            module = next(
                (p for p in (path.with_suffix(".py"), path / "__init__.py") if p.exists()), None
            )
            if module is None:
                continue
            passed |= {
                folder / "__init__.py" for folder in path.parents if library in folder.parents
            }
            # `from package import module` asks nothing of the package itself.
            if used and all((path / f"{x}.py").exists() or (path / x).is_dir() for x in used):
                continue
            if module not in followed:
                followed.add(module)
                waiting.append(module)
    return sorted((followed | {path for path in passed if path.exists()}) - {source})


@cache
def _imported(code: bytes) -> list[tuple[str, list[str]]]:
    return list(_statements(ast.parse(code).body))


def _statements(body: list[ast.stmt]) -> Iterator[tuple[str, list[str]]]:
    """Each module that is named, with the names taken from it."""
    for node in body:
        if isinstance(node, ast.Import):
            yield from ((alias.name, []) for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module, [alias.name for alias in node.names]
            yield from ((f"{node.module}.{alias.name}", []) for alias in node.names)
        for part in ("body", "orelse", "handlers", "finalbody"):
            yield from _statements(getattr(node, part, []))


if __name__ == "__main__":
    for notebook in map(Path, sys.argv[1:]):
        for module in closure(notebook):
            print(f"{notebook.stem}:{module.relative_to(LIBRARY.parent)}")
