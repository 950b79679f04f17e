"""Where a notebook puts the tables, figures and numbers that the paper takes from it."""

import io
import json
import re
from collections.abc import Mapping
from pathlib import Path

import matplotlib.pyplot as plt
from IPython.display import Image
from matplotlib.figure import Figure

from replication.publishing.files import write
from replication.publishing.formats import to_latex
from replication.publishing.pandoc import ASSETS
from replication.publishing.tables import Table

# Dates and version numbers would make equal figures differ in their bytes.
NO_METADATA = {
    "pdf": {"CreationDate": None, "Creator": None, "Producer": None},
    "png": {"Software": None},
}


def use_style() -> None:
    """Draw later figures at the paper's width, in colours that differ in greyscale too."""
    plt.style.use(ASSETS / "figure.mplstyle")


def picture(figure: Figure) -> Image:
    """A figure for a report alone, which the paper does not take."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata=NO_METADATA["png"])
    plt.close(figure)
    return Image(buffer.getvalue())


class Exhibits:
    """One notebook's files in <output>/exhibits/. Creating it sets the style of figures.

    Tables and figures are returned, so a cell that ends by saving one also shows it.
    """

    def __init__(self, output: str | Path, notebook: str) -> None:
        self.directory = Path(output) / "exhibits"
        self.notebook = notebook
        self._numbers: dict[str, str] = {}
        use_style()

    def table(self, name: str, table: Table) -> Table:
        write(self._path(name, "tex"), table.latex())
        return table

    def figure(self, name: str, figure: Figure) -> Image:
        for kind, metadata in NO_METADATA.items():
            buffer = io.BytesIO()
            figure.savefig(buffer, format=kind, metadata=metadata)
            write(self._path(name, kind), buffer.getvalue())
        plt.close(figure)
        return Image(self._path(name, "png").read_bytes())

    def numbers(self, values: Mapping[str, str]) -> None:
        r"""Add formatted numbers or words, which the paper quotes as \result{name}."""
        for name, value in values.items():
            if not isinstance(value, str):
                raise TypeError(f"{name} must be text; format {value!r} with formats.number")
            self._numbers[_checked(name)] = to_latex(value)
        listing = json.dumps(self._numbers, indent=2, sort_keys=True, ensure_ascii=False)
        write(self._path(self.notebook, "json"), listing + "\n")

    def _path(self, name: str, kind: str) -> Path:
        return self.directory / f"{_checked(name)}.{kind}"


def _checked(name: str) -> str:
    if not re.fullmatch(r"[\w.-]+", name, re.ASCII):
        raise ValueError(f"{name!r}: a name takes only letters, digits, '_', '.' and '-'")
    return name
