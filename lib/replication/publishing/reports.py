"""Render an executed notebook as a short report, with one switch for its code.

A cell tagged "shown" always shows its code. A notebook that sets `show_code` starts with all shown.
"""

import json
import re
import sys
from pathlib import Path
from typing import Any

from replication.publishing.errors import run_command
from replication.publishing.files import write
from replication.publishing.pandoc import to_page

# Pandoc's reader for the Markdown that Jupyter shows.
MARKDOWN = "markdown+tex_math_single_backslash+lists_without_preceding_blankline-citations"

# The words that begin a notebook's answer to the question in its title.
ANSWER = "**In short.** "

# Markdown's shortest fence around a block has this many backticks.
SHORTEST_FENCE = 3


def render(executed: Path) -> str:
    """Convert an executed notebook to a report.

    Args:
        executed: The .ipynb file that `notebooks.run` wrote.

    Returns:
        A page of HTML that holds its own figures and styles.
    """
    notebook = json.loads(executed.read_bytes())
    scale = notebook["metadata"]["papermill"]["parameters"]["scale"]
    options = [f"--metadata=pagetitle:{title(executed)}", f"--variable={scale}", "--variable=code"]
    if notebook["metadata"].get("show_code", False):
        options.append("--variable=show_code")
    return to_page("\n\n".join(map(_cell, notebook["cells"])), MARKDOWN, *options)


def raw(markup: str) -> str:
    """Wrap HTML in a block of Markdown that pandoc passes on unchanged."""
    return _block("{=html}", markup)


def answer(executed: Path) -> str:
    """Return the Markdown that an executed notebook gave to `answers.answer`, or "" if none."""
    for cell in json.loads(executed.read_bytes())["cells"]:
        for output in cell.get("outputs", []):
            text = "".join(output.get("data", {}).get("text/markdown", ""))
            if text.startswith(ANSWER):
                return text.removeprefix(ANSWER)
    return ""


def title(executed: Path) -> str:
    """Return an executed notebook's first heading, or its name if it has none."""
    for cell in json.loads(executed.read_bytes())["cells"]:
        heading = re.search(r"^#+ +(.+)", "".join(cell["source"]), re.MULTILINE)
        if cell["cell_type"] == "markdown" and heading:
            return heading[1].strip()
    return executed.stem


def _cell(cell: dict[str, Any]) -> str:
    """Write a cell as Markdown, with its outputs."""
    source = "".join(cell["source"])
    if cell["cell_type"] == "markdown":
        return source
    if cell["cell_type"] != "code" or not source.strip():
        return ""
    always_shown = "shown" in cell["metadata"]["tags"]
    code = _block("python" if always_shown else "{.python .optional}", source)
    return "\n\n".join([code, *map(_output, cell["outputs"])])


def _output(output: dict[str, Any]) -> str:
    """Write one output of a cell as Markdown, in the richest form that it has."""
    data = output.get("data") or {"text/plain": output.get("text", "")}
    if "text/html" in data:
        return raw("".join(data["text/html"]))
    if "image/png" in data:
        image = "".join(data["image/png"]).strip()
        return raw(f'<img alt="Figure" src="data:image/png;base64,{image}">')
    prose = data.get("text/markdown") or data.get("text/latex")
    if prose:
        return "".join(prose)
    return _block("output", "".join(data.get("text/plain", "")))


def _block(kind: str, text: str) -> str:
    """Write a fenced block, with paths made relative to the checkout."""
    text = text.replace(f"{Path.cwd()}/", "").rstrip()
    # The fence must be longer than any run of backticks inside it.
    longest_run = max(map(len, re.findall("`+", text)), default=0)
    fence = "`" * max(SHORTEST_FENCE, longest_run + 1)
    return f"{fence}{kind}\n{text}\n{fence}"


def main() -> None:
    """Render the notebook that the first argument names, into the file that the second names."""
    executed, report = map(Path, sys.argv[1:])
    write(report, render(executed))


if __name__ == "__main__":
    run_command(main)
