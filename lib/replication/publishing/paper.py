"""Bring the paper up to date with a run's exhibits, and build it as HTML and PDF."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from replication.publishing import paper_html, pdf
from replication.publishing.errors import run_command
from replication.publishing.files import update, write
from replication.publishing.insertion import Content, insert
from replication.publishing.steps import timed


def build(
    paper: Path, output: Path, exhibits: Sequence[Path], *, partial: bool, record: bool = False
) -> None:
    """Make paper.html and paper.pdf in `output`. A partial run, or the record, works on a copy."""
    for stale in ("paper.html", "paper.pdf"):
        (output / stale).unlink(missing_ok=True)
    target = output / "paper" if partial or record else paper
    _fill(paper, target, Content.read(exhibits), partial=partial)
    page = paper_html.render(target, *["--variable=record"] * record)
    if pdf.has_tex():
        # A line that sticks out should not fail a long run: `make pdf` is the strict check.
        for fault in pdf.typeset(target, output / "tex"):
            print(f"paper: {fault}", file=sys.stderr)
        pdf.publish(target, output / "tex")
        write(output / "paper.pdf", (target / "paper.pdf").read_bytes())
    else:
        print(pdf.NO_TEX, file=sys.stderr)
    write(output / "paper.html", page)


def _fill(paper: Path, target: Path, content: Content, *, partial: bool) -> None:
    source = paper / "paper.tex"
    text = insert(source.read_bytes().decode(), content, partial=partial, name=str(source))
    update(target / "paper.tex", text)
    update(target / "references.bib", (paper / "references.bib").read_bytes())
    figures = {target / "figures" / path.name: path for path in content.figures}
    for old in {*target.glob("figures/*.pdf"), *target.glob("figures/*.png")} - figures.keys():
        old.unlink()
    for copy, original in figures.items():
        update(copy, original.read_bytes())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paper", type=Path, help="the directory of paper.tex")
    parser.add_argument("output", type=Path, help="the build directory")
    parser.add_argument("scale", choices=["full", "quick", "record"])
    parser.add_argument("exhibits", nargs="*", type=Path)
    given = parser.parse_args()
    with timed(given.output, "paper"):
        partial, record = given.scale == "quick", given.scale == "record"
        build(given.paper, given.output, given.exhibits, partial=partial, record=record)


if __name__ == "__main__":
    run_command(main)
