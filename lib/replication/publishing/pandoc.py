"""HTML that needs no network: mathematics is MathML, and styles and images are embedded."""

import subprocess
from pathlib import Path

import pypandoc

from replication.publishing.errors import BuildError

# The template, style sheet, script and filter of the pages, and the style of the figures.
ASSETS = Path(__file__).parent / "assets"

# pypandoc would prefer a newer pandoc on the PATH to the pinned one that it ships.
PANDOC = Path(pypandoc.__file__).parent / "files" / "pandoc"


def to_html(text: str, reader: str, *options: str) -> str:
    """Convert text to a fragment of HTML.

    Args:
        text: The source.
        reader: Pandoc's name for the source's format, such as "latex".
        options: More of pandoc's options.

    Returns:
        The HTML.

    Raises:
        BuildError: If pandoc warns, as of bad mathematics, an unknown citation or a missing image.
    """
    command = [str(PANDOC), f"--from={reader}", "--mathml", "--wrap=none", "--fail-if-warnings"]
    done = subprocess.run([*command, *options], input=text, capture_output=True, encoding="utf-8")
    if done.returncode:
        raise BuildError(f"pandoc: {done.stderr.strip()}")
    return done.stdout


def to_page(text: str, reader: str, *options: str) -> str:
    """Convert text to a whole page in the project's style. The arguments are as for `to_html`."""
    script = (ASSETS / "page.js").read_text("utf-8")
    style = [
        f"--template={ASSETS / 'page.html'}",
        f"--css={ASSETS / 'page.css'}",
        f"--variable=script:{script}",
    ]
    return to_html(text, reader, *style, "--embed-resources", *options)
