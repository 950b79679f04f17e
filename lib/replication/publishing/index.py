"""The front page of a run: where to read its results, and what produced them."""

import os
import platform
import re
import subprocess
import sys
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

from replication.publishing.errors import run_command
from replication.publishing.files import write
from replication.publishing.pandoc import to_page
from replication.publishing.reports import MARKDOWN, title
from replication.publishing.steps import commit, duration, read_step
from replication.seeds import SEEDS

TITLE = "A replication of Lewis, Ozaltun and Zervas (2021)"
MAIN_PACKAGES = ("blpmle", "torch", "numpy", "scipy", "pandas", "matplotlib")


def render(output: Path, reports: Sequence[Path], *, partial: bool) -> str:
    lines = [f"# {TITLE}", ""]
    if output / "ledger.html" in reports:
        lines.append("- [The ledger](ledger.html): a verdict on each published number and claim.")
    pdf = ", also as a [PDF](paper.pdf)" if (output / "paper.pdf").exists() else ""
    lines += [f"- [The paper](paper.html){pdf}.", "", "## Steps", ""]

    lines += ["| Report | Step | Time | Commit |", "|:-|:-|-:|:-|"]
    titles = {report.stem: title(report.with_suffix(".ipynb")) for report in reports}
    for name, heading in {**titles, "paper": "The paper"}.items():
        step = read_step(output, name)
        record = f"{duration(step.seconds)} | `{step.commit}`" if step else "unknown | unknown"
        link = "[{}]({}.html)".format(heading.replace("|", r"\|"), name)
        lines.append(f"| {link} | `{name}` | {record} |")

    seeds = ", ".join(f"`{name}` {seed}" for name, seed in SEEDS.items())
    main = ", ".join(f"{name} {metadata.version(name)}" for name in MAIN_PACKAGES)
    packages = {f"{package.name}=={package.version}" for package in metadata.distributions()}
    lines += [
        *("", "## This run", ""),
        f"- **Commit:** `{commit()}`",
        f"- **Seeds:** {seeds}",
        f"- **Hardware:** {hardware()}",
        f"- **Software:** Python {platform.python_version()}, {main}",
        *("", "<details><summary>Every package</summary>", ""),
        *("```", *sorted(packages, key=str.lower), "```", "", "</details>"),
    ]
    options = [f"--metadata=pagetitle:{TITLE}", "--variable=front", "--columns=1000"]
    return to_page("\n".join(lines), MARKDOWN, *options, *["--variable=partial"] * partial)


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


def main() -> None:
    output, scale, *reports = sys.argv[1:]
    page = render(Path(output), [Path(report) for report in reports], partial=scale == "quick")
    write(Path(output, "index.html"), page)


if __name__ == "__main__":
    run_command(main)
