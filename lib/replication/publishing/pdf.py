"""Typeset the paper as it stands, reproducibly, and find what a reader would see as broken."""

import hashlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from replication.publishing.errors import BuildError, run_command
from replication.publishing.files import update

NO_TEX = "No PDF: install latexmk (part of TeX Live and MacTeX) or tectonic, then run make pdf."
FAULT = re.compile(
    r"(?:Reference|Citation) .* undefined.*|Label .* multiply defined.*"
    r"|Overfull \\[hv]box.*|Float too large.*"
)


def has_tex() -> bool:
    return bool(shutil.which("latexmk") or shutil.which("tectonic"))


def typeset(paper: Path, scratch: Path) -> list[str]:
    """Make paper.pdf and TeX's own files in `scratch`. Returns the faults that the log shows."""
    if not has_tex():
        raise BuildError(NO_TEX)
    scratch.mkdir(parents=True, exist_ok=True)
    if shutil.which("latexmk"):
        command = ["latexmk", "-pdf", "-g", "-interaction=nonstopmode", "-halt-on-error"]
        # pdfTeX would otherwise write the checkout's path into the file, and hash it into its ID.
        command += ["-file-line-error", r"-usepretex=\pdftrailerid{}\pdfsuppressptexinfo=-1\relax"]
    else:
        command = ["tectonic", "--keep-logs"]
    done = subprocess.run(
        [*command, f"--outdir={os.path.relpath(scratch, paper)}", "paper.tex"],
        cwd=paper,
        env={**os.environ, "SOURCE_DATE_EPOCH": "0", "max_print_line": "1000"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    log = scratch / "paper.log"
    if done.returncode:
        errors = re.findall(r"^(?:!|\S+:\d+:) .*", done.stdout, re.MULTILINE)
        raise BuildError("\n".join([*(errors or [done.stdout[-2000:]]), f"TeX failed: see {log}"]))
    return FAULT.findall(log.read_text(errors="replace"))


def publish(paper: Path, scratch: Path) -> None:
    """Copy the PDF beside its sources, unless the one there was made from the same sources.

    Another version of TeX gives other bytes, which would show as a change to a committed file.
    """
    sources = [paper / "paper.tex", paper / "references.bib", *sorted(paper.glob("figures/*.pdf"))]
    sums = "".join(
        f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.relative_to(paper)}\n"
        for path in sources
    )
    pdf, made_from = paper / "paper.pdf", paper / "paper.pdf.sources"
    if not (pdf.exists() and made_from.exists() and made_from.read_text() == sums):
        update(pdf, (scratch / "paper.pdf").read_bytes())
        update(made_from, sums)


def main() -> None:
    paper, scratch = map(Path, sys.argv[1:])
    if faults := typeset(paper, scratch):
        raise BuildError("\n".join([*faults, f"The faulty draft is {scratch / 'paper.pdf'}"]))
    publish(paper, scratch)
    print(f"{paper / 'paper.pdf'} is up to date.")


if __name__ == "__main__":
    run_command(main)
