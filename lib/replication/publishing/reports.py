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

MARKDOWN = "markdown+tex_math_single_backslash+lists_without_preceding_blankline-citations"
ANSWER = "**In short.** "


def render(executed: Path) -> str:
    notebook = json.loads(executed.read_bytes())
    scale = notebook["metadata"]["papermill"]["parameters"]["scale"]
    options = [f"--metadata=pagetitle:{title(executed)}", f"--variable={scale}", "--variable=code"]
    if notebook["metadata"].get("show_code", False):
        options.append("--variable=show_code")
    return to_page("\n\n".join(map(_cell, notebook["cells"])), MARKDOWN, *options)


def raw(markup: str) -> str:
    """HTML inside Markdown."""
    return _block("{=html}", markup)


def answer(executed: Path) -> str:
    """What a notebook gave to `answers.answer`, as Markdown; nothing if it gave none."""
    for cell in json.loads(executed.read_bytes())["cells"]:
        for output in cell.get("outputs", []):
            text = "".join(output.get("data", {}).get("text/markdown", ""))
            if text.startswith(ANSWER):
                return text.removeprefix(ANSWER)
    return ""


def title(executed: Path) -> str:
    """A notebook's first heading, or else its name."""
    for cell in json.loads(executed.read_bytes())["cells"]:
        heading = re.search(r"^#+ +(.+)", "".join(cell["source"]), re.MULTILINE)
        if cell["cell_type"] == "markdown" and heading:
            return heading[1].strip()
    return executed.stem


def _cell(cell: dict[str, Any]) -> str:
    source = "".join(cell["source"])
    if cell["cell_type"] == "markdown":
        return source
    if cell["cell_type"] != "code" or not source.strip():
        return ""
    code = _block(
        "python" if "shown" in cell["metadata"]["tags"] else "{.python .optional}", source
    )
    return "\n\n".join([code, *map(_output, cell["outputs"])])


def _output(output: dict[str, Any]) -> str:
    data = output.get("data") or {"text/plain": output.get("text", "")}
    if "text/html" in data:
        return raw("".join(data["text/html"]))
    if "image/png" in data:
        image = "".join(data["image/png"]).strip()
        return _block("{=html}", f'<img alt="Figure" src="data:image/png;base64,{image}">')
    if prose := data.get("text/markdown") or data.get("text/latex"):
        return "".join(prose)
    return _block("output", "".join(data.get("text/plain", "")))


def _block(kind: str, text: str) -> str:
    """A fenced block, with paths made relative to the checkout."""
    text = text.replace(f"{Path.cwd()}/", "").rstrip()
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return f"{fence}{kind}\n{text}\n{fence}"


if __name__ == "__main__":
    run_command(lambda: write(Path(sys.argv[2]), render(Path(sys.argv[1]))))
