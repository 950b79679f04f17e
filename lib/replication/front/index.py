"""Assemble a run's front page from its findings, its reports and its provenance."""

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

# Figures by name, with their captions. The page shows the first of them that the run has drawn.
PICTURES = {
    "draws": "The price coefficient on the paper's draws, on fresh ones, and on our sampler's.",
    "elasticities": "Each car's own-price elasticity, by the replicated likelihood (top) and the "
    "corrected one (bottom), against the three GMM estimates that the paper quotes.",
}


def render(output: Path, reports: Sequence[Path], scale: str) -> str:
    """Write the front page.

    Args:
        output: The run's build directory.
        reports: The HTML reports to list, each beside its executed notebook.
        scale: "full", "quick" or "record".

    Returns:
        A page of HTML that holds its own figures and styles.
    """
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
    options = [
        f"--metadata=pagetitle:{TITLE}",
        "--variable=front",
        f"--variable={scale}",
        "--columns=1000",  # Pandoc would fix the widths of any table whose lines are longer.
        f"--resource-path={output}",
    ]
    return to_page("\n".join(lines), MARKDOWN, *options)


def _findings(output: Path, scale: str) -> list[str]:
    """Return the top of the page, as lines of Markdown."""
    run = Run(output)
    drawn = (name for name in PICTURES if (output / f"exhibits/{name}.png").exists())
    name = next(drawn, "elasticities")
    picture = f"![{html.escape(PICTURES[name])}](exhibits/{name}.png)"
    bullets = [f"- {sentence}" for sentence in findings.sentences(run)]
    sentences = _div("sentences", [*bullets, "", findings.agreement(output, scale)])
    evidence = _div("evidence", [raw(findings.estimates(run)._repr_html_()), "", picture, ""])
    return [raw(findings.totals(run)), "", *_div("summary", sentences + evidence), ""]


def _div(css_class: str, lines: list[str]) -> list[str]:
    """Wrap lines in pandoc's syntax for a `div` element."""
    return [f"::: {css_class}", *lines, ":::"]


def main() -> None:
    """Write index.html. The arguments are the build directory, the scale and the reports."""
    output, scale, *reports = sys.argv[1:]
    write(Path(output, "index.html"), render(Path(output), list(map(Path, reports)), scale))


if __name__ == "__main__":
    run_command(main)
