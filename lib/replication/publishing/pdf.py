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

# A line of TeX's log that reports something a reader would see as broken.
FAULT = re.compile(
    r"(?:Reference|Citation) .* undefined.*|Label .* multiply defined.*"
    r"|Overfull \\[hv]box.*|Float too large.*"
)

# A line of TeX's output that reports an error.
ERROR = re.compile(r"^(?:!|\S+:\d+:) .*", re.MULTILINE)

# If TeX fails with no such line, the message shows this many characters from the end of its output.
OUTPUT_SHOWN = 2000

# These settings fix the date in the PDF, and stop TeX from wrapping the lines of its log.
TEX_ENVIRONMENT = {"SOURCE_DATE_EPOCH": "0", "max_print_line": "1000"}


def has_tex() -> bool:
    """Whether a program that can typeset the paper is installed."""
    return bool(shutil.which("latexmk") or shutil.which("tectonic"))


def typeset(paper: Path, scratch: Path) -> list[str]:
    """Run TeX on paper.tex, and leave the paper's directory as it is.

    Args:
        paper: The directory of paper.tex.
        scratch: The directory that gets paper.pdf and TeX's own files.

    Returns:
        The faults that the log shows, such as an undefined reference or a line that sticks out.

    Raises:
        BuildError: If TeX is not installed, or fails.
    """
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
        env={**os.environ, **TEX_ENVIRONMENT},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    log = scratch / "paper.log"
    if done.returncode:
        errors = ERROR.findall(done.stdout) or [done.stdout[-OUTPUT_SHOWN:]]
        raise BuildError("\n".join([*errors, f"TeX failed: see {log}"]))
    return FAULT.findall(log.read_text(errors="replace"))


def publish(paper: Path, scratch: Path) -> None:
    """Copy the PDF beside its sources, unless the one there was made from the same sources.

    Another version of TeX gives other bytes, which would show as a change to a committed file. So
    paper.pdf.sources keeps the hashes of the sources that the PDF was made from.

    Args:
        paper: The directory of paper.tex.
        scratch: The directory in which `typeset` made the PDF.
    """
    sources = [paper / "paper.tex", paper / "references.bib", *sorted(paper.glob("figures/*.pdf"))]
    sums = "".join(
        f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.relative_to(paper)}\n"
        for path in sources
    )
    pdf = paper / "paper.pdf"
    made_from = paper / "paper.pdf.sources"
    is_current = pdf.exists() and made_from.exists() and made_from.read_text() == sums
    if not is_current:
        update(pdf, (scratch / "paper.pdf").read_bytes())
        update(made_from, sums)


def main() -> None:
    """Typeset the paper for `make pdf`, and publish the PDF only if it has no fault."""
    paper, scratch = map(Path, sys.argv[1:])
    faults = typeset(paper, scratch)
    if faults:
        raise BuildError("\n".join([*faults, f"The faulty draft is {scratch / 'paper.pdf'}"]))
    publish(paper, scratch)
    print(f"{paper / 'paper.pdf'} is up to date.")


if __name__ == "__main__":
    run_command(main)
