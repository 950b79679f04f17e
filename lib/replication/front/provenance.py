"""The front page's account of what produced a run, from its manifest."""

from collections.abc import Sequence
from pathlib import Path

from replication.manifest import NAME, Manifest, gather, read
from replication.paths import RECORD
from replication.publishing.steps import commit, duration

MAIN_PACKAGES = ("blpmle", "torch", "numba", "numpy", "scipy", "pandas", "matplotlib")


def section(output: Path, steps: Sequence[str], scale: str) -> list[str]:
    """Lines of Markdown. Pages that show the record describe the run that made the record."""
    if scale == "record" and (RECORD / NAME).exists():
        drawn = f"These pages were drawn from it at `{commit()}`."
        return ["## What made the record", "", drawn, "", *_described(read(RECORD / NAME))]
    return ["## What made these pages", "", *_described(gather(output, steps))]


def _described(run: Manifest) -> list[str]:
    packages, steps = run["packages"], run["steps"]
    seeds = ", ".join(f"`{name}` {seed}" for name, seed in run["seeds"].items())
    main = "".join(f", {name} {packages[name]}" for name in MAIN_PACKAGES if name in packages)
    seconds = [step["cpu_seconds"] for step in steps.values()]
    total = _time(None if None in seconds else sum(seconds))
    if any(step["on_cluster"] for step in steps.values()):
        total += ", and a Dask cluster's besides"
    times = [
        f"| `{name}` | {_time(step['cpu_seconds'])} | {_time(step['wall_seconds'])} "
        f"| `{step['commit']}` |"
        for name, step in steps.items()
    ]
    return [
        f"- **Commit:** `{run['commit']}`",
        f"- **Seeds:** {seeds}",
        f"- **Hardware:** {_hardware(run)}",
        f"- **Software:** Python {run['python']}{main}",
        f"- **CPU time:** {total}",
        *("", "<details><summary>The time of each step</summary>", "", run["note"], ""),
        *("| Step | CPU time | Wall time | Commit |", "|:-|-:|-:|:-|", *times, "", "</details>"),
        *("", "<details><summary>Every package</summary>", "", "```"),
        *(f"{name}=={version}" for name, version in packages.items()),
        *("```", "", "</details>"),
    ]


def _hardware(run: Manifest) -> str:
    chip = run["processor"]
    numbers = "" if chip["family"] is None else f" (family {chip['family']}, model {chip['model']})"
    size = f"{run['cores']} cores, {run['memory_gib']:.0f} GiB of memory"
    return f"{chip['name']}{numbers}, {size}; {run['system']}"


def _time(seconds: float | None) -> str:
    return "unknown" if seconds is None else duration(seconds)
