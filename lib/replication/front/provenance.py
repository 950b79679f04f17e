"""The front page's account of what produced a run, from its manifest."""

from collections.abc import Sequence
from pathlib import Path

from replication.manifest import NAME, Manifest, gather, read
from replication.paths import RECORD
from replication.publishing.steps import commit, duration

# The packages whose versions are shown without unfolding the whole list.
MAIN_PACKAGES = ("blpmle", "torch", "numba", "numpy", "scipy", "pandas", "matplotlib")


def section(output: Path, steps: Sequence[str], scale: str) -> list[str]:
    """Describe the commit, seeds, hardware, software and time behind a run.

    Args:
        output: The run's build directory.
        steps: The names of its steps.
        scale: "full", "quick" or "record". Pages that show the record describe the run that made
            the record.

    Returns:
        Lines of Markdown, starting with a heading.
    """
    if scale == "record" and (RECORD / NAME).exists():
        drawn = f"These pages were drawn from it at `{commit()}`."
        return ["## What made the record", "", drawn, "", *_described(read(RECORD / NAME))]
    return ["## What made these pages", "", *_described(gather(output, steps))]


def _described(run: Manifest) -> list[str]:
    packages = run["packages"]
    seeds = ", ".join(f"`{name}` {seed}" for name, seed in run["seeds"].items())
    software = [f"Python {run['python']}"]
    software += [f"{name} {packages[name]}" for name in MAIN_PACKAGES if name in packages]
    every_package = [f"{name}=={version}" for name, version in packages.items()]
    return [
        f"- **Commit:** `{run['commit']}`",
        f"- **Seeds:** {seeds}",
        f"- **Hardware:** {_hardware(run)}",
        f"- **Software:** {', '.join(software)}",
        f"- **CPU time:** {_total_cpu_time(run)}",
        *_folded("The time of each step", [run["note"], "", *_table_of_steps(run)]),
        *_folded("Every package", ["```", *every_package, "```"]),
    ]


def _folded(heading: str, lines: list[str]) -> list[str]:
    """Hide lines under a heading that the reader can click."""
    return ["", f"<details><summary>{heading}</summary>", "", *lines, "", "</details>"]


def _table_of_steps(run: Manifest) -> list[str]:
    lines = ["| Step | CPU time | Wall time | Commit |", "|:-|-:|-:|:-|"]
    for name, step in run["steps"].items():
        cpu_time = _time(step["cpu_seconds"])
        wall_time = _time(step["wall_seconds"])
        lines.append(f"| `{name}` | {cpu_time} | {wall_time} | `{step['commit']}` |")
    return lines


def _total_cpu_time(run: Manifest) -> str:
    steps = run["steps"].values()
    seconds = [step["cpu_seconds"] for step in steps]
    total = _time(None if None in seconds else sum(seconds))
    if any(step["on_cluster"] for step in steps):
        total += ", and a Dask cluster's besides"
    return total


def _hardware(run: Manifest) -> str:
    processor = run["processor"]
    name = processor["name"]
    if processor["family"] is not None:
        name += f" (family {processor['family']}, model {processor['model']})"
    return f"{name}, {run['cores']} cores, {run['memory_gib']:.0f} GiB of memory; {run['system']}"


def _time(seconds: float | None) -> str:
    return "unknown" if seconds is None else duration(seconds)
