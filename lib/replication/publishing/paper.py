"""Bring the paper up to date with a run's exhibits, and build it as HTML and PDF."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from replication.publishing import paper_html, pdf, printed
from replication.publishing.errors import run_command
from replication.publishing.files import update, write, write_csv
from replication.publishing.insertion import Content, insert
from replication.publishing.steps import timed


def build(
    paper: Path, output: Path, exhibits: Sequence[Path], *, partial: bool, record: bool = False
) -> None:
    """Insert a run's exhibits into the paper, and make paper.html and, given TeX, paper.pdf.

    Only a full run changes the paper's own directory. The others work on a copy in `output`.

    Args:
        paper: The directory of paper.tex.
        output: The build directory, which gets the two documents and a list of their numbers.
        exhibits: The files that the run's notebooks saved through `Exhibits`.
        partial: Whether this is a quick run, which lacks some exhibits.
        record: Whether the exhibits were drawn from the recorded results.

    Raises:
        BuildError: If the paper and the exhibits do not match, or the paper does not typeset.
    """
    for stale in ("paper.html", "paper.pdf"):
        (output / stale).unlink(missing_ok=True)
    target = output / "paper" if partial or record else paper
    _fill(paper, target, Content.read(exhibits), partial=partial)
    write_csv(printed.listing((target / "paper.tex").read_text("utf-8")), output / printed.NAME)
    options = ["--variable=record"] if record else []
    page = paper_html.render(target, *options)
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
    """Make `target` hold the paper's sources, with the run's tables, numbers and figures."""
    source = paper / "paper.tex"
    text = insert(source.read_bytes().decode(), content, partial=partial, name=str(source))
    update(target / "paper.tex", text)
    update(target / "references.bib", (paper / "references.bib").read_bytes())
    figures = {target / "figures" / path.name: path for path in content.figures}
    existing = {*target.glob("figures/*.pdf"), *target.glob("figures/*.png")}
    for stale in existing - figures.keys():
        stale.unlink()
    for copy, original in figures.items():
        update(copy, original.read_bytes())


def main() -> None:
    """Build the paper that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paper", type=Path, help="the directory of paper.tex")
    parser.add_argument("output", type=Path, help="the build directory")
    parser.add_argument("scale", choices=["full", "quick", "record"])
    parser.add_argument("exhibits", nargs="*", type=Path)
    arguments = parser.parse_args()
    with timed(arguments.output, "paper"):
        build(
            arguments.paper,
            arguments.output,
            arguments.exhibits,
            partial=arguments.scale == "quick",
            record=arguments.scale == "record",
        )


if __name__ == "__main__":
    run_command(main)
