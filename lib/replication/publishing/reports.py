"""Render an executed notebook as a short report. Code is folded unless it sets `show_code`."""

import json
import re
import sys
from pathlib import Path
from typing import Any

from replication.publishing.errors import run_command
from replication.publishing.files import write
from replication.publishing.pandoc import to_page

MARKDOWN = "markdown+tex_math_single_backslash+lists_without_preceding_blankline-citations"


def render(executed: Path) -> str:
    notebook = json.loads(executed.read_bytes())
    options = [f"--metadata=pagetitle:{title(executed)}"]
    if notebook["metadata"]["papermill"]["parameters"]["scale"] != "full":
        options.append("--variable=partial")
    unfolded = notebook["metadata"].get("show_code", False)
    cells = (_cell(cell, unfolded) for cell in notebook["cells"])
    return to_page("\n\n".join(cells), MARKDOWN, *options)


def title(executed: Path) -> str:
    """A notebook's first heading, or else its name."""
    for cell in json.loads(executed.read_bytes())["cells"]:
        heading = re.search(r"^#+ +(.+)", "".join(cell["source"]), re.MULTILINE)
        if cell["cell_type"] == "markdown" and heading:
            return heading[1].strip()
    return executed.stem


def _cell(cell: dict[str, Any], unfolded: bool) -> str:
    source = "".join(cell["source"])
    if cell["cell_type"] == "markdown":
        return source
    if cell["cell_type"] != "code" or not source.strip():
        return ""
    label = (
        "Parameters of this run" if "injected-parameters" in cell["metadata"]["tags"] else "Code"
    )
    state = " open" if unfolded and label == "Code" else ""
    opening = _block("{=html}", f"<details{state}><summary>{label}</summary>")
    code = [opening, _block("python", source), _block("{=html}", "</details>")]
    return "\n\n".join([*code, *map(_output, cell["outputs"])])


def _output(output: dict[str, Any]) -> str:
    data = output.get("data") or {"text/plain": output.get("text", "")}
    if "text/html" in data:
        return _block("{=html}", "".join(data["text/html"]))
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
