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
    """List the library's files that a source file depends on.

    Imports inside functions count. A package that an import only passes through adds its
    `__init__.py`, but not what that file imports.

    Args:
        source: a Python file.
        library: the folder that holds the project's packages.

    Returns:
        Those files, sorted, without `source` itself.
    """
    followed = {source}
    passed_through = set()
    waiting = [source]
    while waiting:
        for name, taken in _imported(waiting.pop().read_bytes()):
            path = library.joinpath(*name.split("."))
            module = _module_file(path)
            if module is None:
                continue
            packages = [folder for folder in path.parents if library in folder.parents]
            passed_through |= {package / "__init__.py" for package in packages}

            # `from package import module` asks nothing of the package itself.
            if taken and all(_is_submodule(path, each) for each in taken):
                continue
            if module not in followed:
                followed.add(module)
                waiting.append(module)
    files = followed | {path for path in passed_through if path.exists()}
    return sorted(files - {source})


def _module_file(path: Path) -> Path | None:
    for candidate in (path.with_suffix(".py"), path / "__init__.py"):
        if candidate.exists():
            return candidate
    return None


def _is_submodule(package: Path, name: str) -> bool:
    return (package / f"{name}.py").exists() or (package / name).is_dir()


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
