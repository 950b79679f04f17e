"""Puts the front page together."""

import html
import sys
from collections.abc import Sequence
from pathlib import Path

from replication.front import findings, provenance
from replication.ledger.entries import Run
from replication.publishing.errors import run_command
from replication.publishing.files import write
from replication.publishing.pandoc import to_page
from replication.publishing.reports import MARKDOWN, answer, raw, title

TITLE = "A replication of Lewis, Ozaltun and Zervas (2021)"
# The first that the run has.
PICTURES = {
    "draws": "The price coefficient on the paper's draws, on fresh ones like them, and on more.",
    "elasticities": "Each car's own-price elasticity, by the published likelihood (top) and the "
    "correct one (bottom), against the three GMM estimates that the paper quotes.",
}


def render(output: Path, reports: Sequence[Path], scale: str) -> str:
    lines = [f"# {TITLE}", ""]
    if (output / "ledger.csv").exists():
        lines += _findings(output, scale)
    pdf = ", also as a [PDF](paper.pdf)" if (output / "paper.pdf").exists() else ""
    lines += ["## The reports", "", f"1. [The paper](paper.html){pdf}, tells the whole story."]
    for report in reports:
        executed = report.with_suffix(".ipynb")
        lines.append(f"1. [{title(executed)}]({report.name}) [{answer(executed)}]{{.answer}}")
    if scale == "record":
        lines += ["", "The notebooks that estimate are rendered by `make all` and `make quick`."]
    steps = [*(report.stem for report in reports), "paper"]
    lines += ["", *provenance.section(output, steps, scale)]
    options = [f"--metadata=pagetitle:{TITLE}", "--variable=front", f"--variable={scale}"]
    return to_page(
        "\n".join(lines), MARKDOWN, *options, "--columns=1000", f"--resource-path={output}"
    )


def _findings(output: Path, scale: str) -> list[str]:
    run = Run(output)
    name = next((x for x in PICTURES if (output / f"exhibits/{x}.png").exists()), "elasticities")
    picture = f"![{html.escape(PICTURES[name])}](exhibits/{name}.png)"
    return [
        raw(findings.totals(run)),
        *("", "::: summary", "::: sentences"),
        *(f"- {sentence}" for sentence in findings.sentences(run)),
        *("", findings.agreement(output, scale), ":::", "::: evidence"),
        *(raw(findings.estimates(run)._repr_html_()), "", picture, "", ":::", ":::", ""),
    ]


def main() -> None:
    output, scale, *reports = sys.argv[1:]
    write(Path(output, "index.html"), render(Path(output), list(map(Path, reports)), scale))


if __name__ == "__main__":
    run_command(main)
