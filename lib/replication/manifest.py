"""What made a run: the commit, the software, the machine, and the time of each notebook.

    python -m replication.manifest OUTPUT NOTEBOOK...

writes OUTPUT/manifest.json.
"""

import json
import os
import platform
import re
import subprocess
import sys
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from replication.publishing.errors import BuildError, run_command
from replication.publishing.files import write
from replication.publishing.steps import Step, commit, read_step
from replication.seeds import SEEDS

FORMAT = 1
NAME = "manifest.json"
CPU_TIME_NOTE = (
    "CPU time counts a notebook's kernel and the processes that it started, but not a Dask "
    "cluster's workers. A study that was resumed counts only its last sitting."
)

Manifest = dict[str, Any]


def gather(output: Path, steps: Sequence[str]) -> Manifest:
    """Describe a run.

    Args:
        output: the run's folder.
        steps: the names of its notebooks.

    Returns:
        Their times, with this checkout's commit, the machine and the installed packages. A value
        that is unknown is None.
    """
    names = {package.name for package in metadata.distributions()}
    has_affinity = hasattr(os, "sched_getaffinity")
    return {
        "format": FORMAT,
        "commit": commit(),
        "seeds": dict(SEEDS),
        "system": f"{platform.system()} on {platform.machine()}",
        "processor": processor(),
        "cores": len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count(),
        "memory_gib": round(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30, 1),
        "note": CPU_TIME_NOTE,
        "steps": {name: _entry(read_step(output, name)) for name in steps},
        "python": platform.python_version(),
        "packages": {name: metadata.version(name) for name in sorted(names, key=str.lower)},
    }


def read(path: Path) -> Manifest:
    """Read a manifest, and raise `BuildError` if its format is not this release's."""
    manifest = json.loads(path.read_bytes())
    if manifest["format"] != FORMAT:
        raise BuildError(f"{path} has format {manifest['format']}, and this release reads {FORMAT}")
    return manifest


def processor(listing: Path = Path("/proc/cpuinfo")) -> dict[str, str | int | None]:
    """Return the processor's name, family and model.

    A virtual machine may say only "AMD EPYC". The family and model then give the generation.
    """
    text = listing.read_text() if listing.exists() else ""
    fields = dict(re.findall(r"^(model name|cpu family|model)\s*: (.+)", text, re.MULTILINE))
    name = fields.get("model name", platform.machine())
    if not text and platform.system() == "Darwin":
        query = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
        name = subprocess.check_output(query, text=True).strip()
    family, model = (fields.get(key, "") for key in ("cpu family", "model"))
    return {
        "name": name,
        "family": int(family) if family.isdigit() else None,
        "model": int(model) if model.isdigit() else None,
    }


def _entry(step: Step | None) -> dict[str, Any]:
    return {
        "cpu_seconds": step.cpu_seconds if step else None,
        "wall_seconds": step.seconds if step else None,
        "commit": step.commit if step else "unknown",
        "on_cluster": step.on_cluster if step else False,
    }


def main() -> None:
    """Write the manifest of the run that the command line names."""
    output, *notebooks = map(Path, sys.argv[1:])
    manifest = gather(output, [notebook.stem for notebook in notebooks])
    write(output / NAME, json.dumps(manifest, indent=2) + "\n")


if __name__ == "__main__":
    run_command(main)
