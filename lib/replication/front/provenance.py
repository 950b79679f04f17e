"""What produced a run: the time of each step, the commit, the seeds and the machine."""

import os
import platform
import re
import subprocess
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

from replication.publishing.steps import commit, duration, read_step
from replication.seeds import SEEDS

MAIN_PACKAGES = ("blpmle", "torch", "numpy", "scipy", "pandas", "matplotlib")


def section(output: Path, steps: Sequence[str]) -> list[str]:
    """Lines of Markdown."""
    seeds = ", ".join(f"`{name}` {seed}" for name, seed in SEEDS.items())
    main = ", ".join(f"{name} {metadata.version(name)}" for name in MAIN_PACKAGES)
    packages = {f"{package.name}=={package.version}" for package in metadata.distributions()}
    times = []
    for name in steps:
        step = read_step(output, name)
        record = f"{duration(step.seconds)} | `{step.commit}`" if step else "unknown | unknown"
        times.append(f"| `{name}` | {record} |")
    return [
        *("## What made these pages", ""),
        f"- **Commit:** `{commit()}`",
        f"- **Seeds:** {seeds}",
        f"- **Hardware:** {hardware()}",
        f"- **Software:** Python {platform.python_version()}, {main}",
        *("", "<details><summary>The time of each step</summary>", ""),
        *("| Step | Time | Commit |", "|:-|-:|:-|", *times, "", "</details>"),
        *("", "<details><summary>Every package</summary>", ""),
        *("```", *sorted(packages, key=str.lower), "```", "", "</details>"),
    ]


def hardware() -> str:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    system = f"{platform.system()} on {platform.machine()}"
    return f"{_processor()}, {os.cpu_count()} cores, {memory:.0f} GiB of memory; {system}"


def _processor() -> str:
    if platform.system() == "Darwin":
        query = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
        return subprocess.check_output(query, text=True).strip()
    listing = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", listing.read_text()) if listing.exists() else None
    return model[1] if model else platform.machine()
