"""The requirements of `make test-oldest`: each dependency at its lower bound, and the test tools.

    python lib/replication/oldest.py pyproject.toml

Make calls it before anything is installed, so it needs only the standard library.
"""

import re
import sys
import tomllib
from pathlib import Path


def requirements(pyproject: Path) -> list[str]:
    """List each dependency pinned to its lower bound, and then the test tools."""
    project = tomllib.loads(pyproject.read_text(encoding="utf-8"))["project"]
    return [*map(_lowest, project["dependencies"]), *project["optional-dependencies"]["test"]]


def _lowest(dependency: str) -> str:
    if not re.fullmatch(r"[\w.-]+>=[\d.]+", dependency):
        sys.exit(f'Write the dependency "{dependency}" as NAME>=VERSION, to give it a lower bound.')
    return dependency.replace(">=", "==")


if __name__ == "__main__":
    print(*requirements(Path(sys.argv[1])), sep="\n")
