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
    """Show a figure in a notebook's report, without saving it for the paper.

    Args:
        figure: The figure, which is then closed.

    Returns:
        The image, which a cell shows by ending with it.
    """
    image = Image(_rendered(figure, "png"))
    plt.close(figure)
    return image


class Exhibits:
    """One notebook's files in <output>/exhibits/. Creating it sets the style of figures.

    Tables and figures are returned, so a cell that ends by saving one also shows it. The name of
    an exhibit may have only letters, digits, "_", "." and "-".

    Args:
        output: The build directory.
        notebook: The notebook's name, which is also that of its file of numbers.
    """

    def __init__(self, output: str | Path, notebook: str) -> None:
        self.directory = Path(output) / "exhibits"
        self.notebook = notebook
        self._numbers: dict[str, str] = {}
        use_style()

    def table(self, name: str, table: Table) -> Table:
        """Save a table as NAME.tex, which the paper takes after "% BEGIN table NAME".

        Returns:
            The same table.
        """
        write(self._path(name, "tex"), table.latex())
        return table

    def figure(self, name: str, figure: Figure) -> Image:
        """Save a figure as NAME.pdf and NAME.png, which the paper includes as figures/NAME.

        Returns:
            The image. The figure itself is closed.
        """
        for extension in ("pdf", "png"):
            write(self._path(name, extension), _rendered(figure, extension))
        plt.close(figure)
        return Image(self._path(name, "png").read_bytes())

    def numbers(self, values: Mapping[str, str]) -> None:
        r"""Add formatted numbers or words, which the paper quotes as \result{name}.

        Args:
            values: The text for each name. It adds to that of earlier calls.

        Raises:
            TypeError: If a value is a number that has not been formatted as text.
        """
        for name, value in values.items():
            if not isinstance(value, str):
                raise TypeError(f"{name} must be text; format {value!r} with formats.number")
            self._numbers[_checked_name(name)] = to_latex(value)
        listing = json.dumps(self._numbers, indent=2, sort_keys=True, ensure_ascii=False)
        write(self._path(self.notebook, "json"), listing + "\n")

    def _path(self, name: str, extension: str) -> Path:
        return self.directory / f"{_checked_name(name)}.{extension}"


def _rendered(figure: Figure, extension: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=extension, metadata=NO_METADATA[extension])
    return buffer.getvalue()


def _checked_name(name: str) -> str:
    if not re.fullmatch(r"[\w.-]+", name, re.ASCII):
        raise ValueError(f"{name!r}: a name takes only letters, digits, '_', '.' and '-'")
    return name
