r"""Insert exhibits into the paper's source, which then typesets with no build directory.

A table replaces the lines between "% BEGIN table NAME" and "% END table NAME". The lines between
"% BEGIN numbers" and "% END numbers", in the preamble, define every \result{NAME} of the prose.
"""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from replication.publishing.errors import BuildError
from replication.publishing.tables import Table

# A line that opens or closes a block. Its groups are BEGIN or END, and the block's label.
MARKER = re.compile(r"\s*%\s*(BEGIN|END)\s+((?:table|numbers)\b.*)")

# A LaTeX comment, which starts at a % that is not escaped.
COMMENT = re.compile(r"(?<!\\)%.*")

# A use of a named number. Its group is the name.
RESULT = re.compile(r"\\result\s*\{([^{}]*)\}")

# A line of the block of numbers. Its groups are the number's name and its value.
DEFINITION = re.compile(r"^\\defineresult\{([^{}]*)\}\{(.*)\}\r?$", re.MULTILINE)

# A use of a figure. Its group is the name, without any extension.
FIGURE = re.compile(r"\\includegraphics(?:\[[^\]]*\])?\{figures/([^{}]*?)(?:\.pdf|\.png)?\}")

# A line with its ending. Unlike `str.splitlines`, this breaks only at line feeds.
LINE = re.compile(r"[^\n]*\n|[^\n]+")

# The start of the block of numbers. It defines \result, for which an unknown name is an error.
MACROS = r"""\newcommand{\defineresult}[2]{\expandafter\def\csname result:#1\endcsname{#2}}
\DeclareRobustCommand{\result}[1]{\ifcsname result:#1\endcsname\csname result:#1\endcsname
  \else\errmessage{No result is named \detokenize{#1}}\fi}
"""

# What stands in a partial paper for a table or a figure that the run did not make.
NOT_COMPUTED = "Not computed in the quick run."

# What a partial paper says under its title.
PARTIAL_NOTICE = r"""
\begin{quote}
\textbf{Partial results.} This copy comes from \texttt{make quick}, which runs a few replications
and no long robustness checks. Every table, figure and number was recomputed at that scale, or is
marked as not computed. The prose describes the full run, \texttt{make all}.
\end{quote}
"""


@dataclass
class Content:
    """What a run has made for the paper.

    Attributes:
        tables: The LaTeX of each table, by name.
        numbers: The LaTeX of each quoted number, by name.
        figures: The files of the figures.
    """

    tables: dict[str, str] = field(default_factory=dict)
    numbers: dict[str, str] = field(default_factory=dict)
    figures: list[Path] = field(default_factory=list)

    @classmethod
    def read(cls, exhibits: Iterable[Path]) -> "Content":
        """Read the files that notebooks saved through `Exhibits`.

        Args:
            exhibits: The files. The extension of each says what it holds.

        Returns:
            Their content.

        Raises:
            BuildError: If two notebooks define a number of one name.
        """
        content = cls()
        for path in exhibits:
            if path.suffix == ".tex":
                content.tables[path.stem] = path.read_text("utf-8")
            elif path.suffix in (".pdf", ".png"):
                content.figures.append(path)
            elif path.suffix == ".json":
                numbers = json.loads(path.read_bytes())
                repeated = sorted(numbers.keys() & content.numbers.keys())
                if repeated:
                    raise BuildError(f"{path}: another notebook also defines {', '.join(repeated)}")
                content.numbers.update(numbers)
        return content


class _Missing(NamedTuple):
    """An exhibit that the paper uses, and that the run did not make."""

    line: int  # The index of the line that uses it, from zero.
    kind: str  # "table", "number" or "figure".
    name: str


def insert(source: str, content: Content, *, partial: bool = False, name: str = "paper.tex") -> str:
    """Rewrite the blocks of the paper's source, and leave all its other lines as they are.

    Args:
        source: The paper's LaTeX.
        content: The tables, numbers and figures of a run.
        partial: Whether the run may lack some exhibits. Those are marked as not computed, so that
            no value from an earlier run survives, and the paper says that it is partial.
        name: What messages call the source.

    Returns:
        The new source.

    Raises:
        BuildError: If the markers are malformed, if a table has no block, or if the paper uses an
            exhibit that a complete run did not make. The message gives the line.
    """
    lines = LINE.findall(source)
    blocks = _blocks(lines, name)
    for label in ["numbers", *(f"table {table}" for table in content.tables)]:
        if label not in blocks:
            raise BuildError(
                f'{name}:{len(lines)}: the file ends with no "% BEGIN {label}" and "% END {label}"'
            )

    missing = _missing_exhibits(lines, blocks, content)
    if missing and not partial:
        faults = [
            f'{name}:{line + 1}: no notebook in the Makefile makes the {kind} "{exhibit}"'
            for line, kind, exhibit in missing
        ]
        raise BuildError("\n".join(faults))
    numbers = dict(content.numbers)
    tables = dict(content.tables)
    for line, kind, exhibit in missing:
        if kind == "number":
            numbers[exhibit] = r"\textrm{(not computed)}"
        elif kind == "table":
            tables[exhibit] = Table(header=[], body=[[NOT_COMPUTED]]).latex()
        else:
            lines[line] = _without_figure(lines[line], exhibit)

    quoted = sorted(set(RESULT.findall(COMMENT.sub("", source))))
    definitions = (f"\\defineresult{{{key}}}{{{numbers[key]}}}\n" for key in quoted)
    texts = {f"table {table}": text for table, text in tables.items()}
    texts["numbers"] = MACROS + "".join(definitions)
    # Going backwards leaves the positions of the earlier blocks as they are.
    for label, inside in reversed(blocks.items()):
        opening_marker = lines[inside.start - 1]
        ending = "\r\n" if opening_marker.endswith("\r\n") else "\n"
        lines[inside] = [line + ending for line in texts[label].splitlines()]
    filled = "".join(lines)
    return _with_partial_notice(filled) if partial else filled


def _blocks(lines: list[str], name: str) -> dict[str, slice]:
    """Find the lines inside each pair of markers, by the block's label and in order."""
    blocks: dict[str, slice] = {}
    open_label = None
    opened_at = 0  # The number of the opening marker's line, which is the index of the next line.
    for number, line in enumerate(lines, start=1):
        marker = MARKER.match(line)
        if marker is None:
            continue
        edge = marker[1]
        label = " ".join(marker[2].split())
        if open_label is not None:
            if edge != "END" or label != open_label:
                break
            blocks[label] = slice(opened_at, number - 1)
            open_label = None
        elif edge == "END":
            raise BuildError(f'{name}:{number}: "% END {label}" has no BEGIN')
        elif label in blocks:
            first = blocks[label].start
            raise BuildError(f'{name}:{number}: "% BEGIN {label}" repeats line {first}')
        elif not re.fullmatch(r"numbers|table \S+", label):
            raise BuildError(f'{name}:{number}: expected "% BEGIN table NAME" or "% BEGIN numbers"')
        else:
            open_label = label
            opened_at = number
    if open_label is not None:
        raise BuildError(
            f'{name}:{opened_at}: "% BEGIN {open_label}" is not closed by "% END {open_label}"'
        )
    return blocks


def _missing_exhibits(
    lines: list[str], blocks: dict[str, slice], content: Content
) -> list[_Missing]:
    """List what the paper uses and `content` lacks, in the order of the lines."""
    missing = []
    generated_lines: set[int] = set()
    for label, inside in blocks.items():
        generated_lines.update(range(inside.start, inside.stop))
        table = label.removeprefix("table ")
        if label != "numbers" and table not in content.tables:
            missing.append(_Missing(inside.start - 1, "table", table))

    figures = {path.stem for path in content.figures}
    for line, text in enumerate(lines):
        if line in generated_lines:
            continue
        prose = COMMENT.sub("", text)
        for name in RESULT.findall(prose):
            if name not in content.numbers:
                missing.append(_Missing(line, "number", name))
        for name in FIGURE.findall(prose):
            if name not in figures:
                missing.append(_Missing(line, "figure", name))
    return sorted(missing)


def _without_figure(line: str, name: str) -> str:
    return FIGURE.sub(lambda figure: NOT_COMPUTED if figure[1] == name else figure[0], line)


def _with_partial_notice(source: str) -> str:
    """Put the notice under the title or, if there is none, at the start of the document."""
    for command in (r"\\maketitle", r"\\begin\{document\}"):
        uncommented = re.search(rf"^[^%\n]*{command}", source, re.MULTILINE)
        if uncommented:
            return source[: uncommented.end()] + PARTIAL_NOTICE + source[uncommented.end() :]
    raise BuildError(r"The paper has no \begin{document}")
