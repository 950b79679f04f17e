"""The paper as one HTML file, for a machine with no TeX."""

import re
from pathlib import Path

from replication.publishing.errors import BuildError
from replication.publishing.formats import SYMBOLS
from replication.publishing.insertion import COMMENT, DEFINITION, FIGURE, MACROS, RESULT
from replication.publishing.pandoc import ASSETS, to_page

# Patterns that pandoc's LaTeX reader would misread or drop, each with its replacement. The filter
# paper.lua turns the placeholders, such as MIDRULE, into HTML.
REWRITES = {
    r"\\cmidrule(\[[^\]]*\])?(\([^)]*\))?\{[^}]*\}": "",
    r"(?s)\\endfirsthead.*?\\endhead": r"\\endhead",
    r"\\midrule\b": r"MIDRULE \\\\",
    r"(?<=\d)\{,\}": r"\\textrm{,}",
    r"\\appendix\b": r"\\begin{appendix-start}\\end{appendix-start}",
    r"\\bibliography\{[^}]*\}": r"\\section*{References}\\begin{references}\\end{references}",
}


def render(paper: Path, *options: str) -> str:
    """Convert the paper to a page that holds its own figures and styles.

    Args:
        paper: The directory of paper.tex, its figures and references.bib.
        options: More of pandoc's options.

    Returns:
        The page.

    Raises:
        BuildError: If a number, reference, citation, figure or formula cannot be shown.
    """
    return to_page(
        _for_pandoc((paper / "paper.tex").read_text("utf-8")),
        "latex",
        f"--resource-path={paper}",
        f"--lua-filter={ASSETS / 'paper.lua'}",
        "--citeproc",
        f"--bibliography={paper / 'references.bib'}",
        "--metadata=link-citations",
        *options,
    )


def _for_pandoc(source: str) -> str:
    """Write each number's value in place, use the PNG figures, and apply `REWRITES`."""
    numbers = dict(DEFINITION.findall(source))

    def value(result: re.Match[str]) -> str:
        if result[1] not in numbers:
            raise BuildError(f'No result is named "{result[1]}"')
        return numbers[result[1]]

    # Blank lines stand in for the definitions, so that pandoc's messages give the right line.
    source = source.replace(MACROS, "\n" * MACROS.count("\n"))
    source = DEFINITION.sub("", source)
    source = COMMENT.sub("%", source)
    source = RESULT.sub(value, source)
    source = FIGURE.sub(lambda figure: rf"\includegraphics{{figures/{figure[1]}.png}}", source)
    for symbol, command in SYMBOLS.items():
        source = source.replace(rf"\ensuremath{{{command}}}", symbol)
    for pattern, replacement in REWRITES.items():
        source = re.sub(pattern, replacement, source)
    return source
