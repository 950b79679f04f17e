"""HTML that needs no network: mathematics is MathML, and styles and images are embedded."""

import subprocess
from pathlib import Path

import pypandoc

from replication.publishing.errors import BuildError

ASSETS = Path(__file__).parent / "assets"
# pypandoc would prefer a newer pandoc on the PATH to the pinned one that it ships.
PANDOC = Path(pypandoc.__file__).parent / "files" / "pandoc"


def to_html(text: str, reader: str, *options: str) -> str:
    """Convert a fragment. Bad mathematics, an unknown citation or a missing image is an error."""
    command = [str(PANDOC), f"--from={reader}", "--mathml", "--wrap=none", "--fail-if-warnings"]
    done = subprocess.run([*command, *options], input=text, capture_output=True, encoding="utf-8")
    if done.returncode:
        raise BuildError(f"pandoc: {done.stderr.strip()}")
    return done.stdout


def to_page(text: str, reader: str, *options: str) -> str:
    """Convert a whole page, in the project's style."""
    style = [f"--template={ASSETS / 'page.html'}", f"--css={ASSETS / 'page.css'}"]
    style.append(f"--variable=script:{(ASSETS / 'page.js').read_text('utf-8')}")
    return to_html(text, reader, *style, "--embed-resources", *options)
