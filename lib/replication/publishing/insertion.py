r"""Insert exhibits into the paper's source, which then typesets with no build directory.

A table replaces the lines between "% BEGIN table NAME" and "% END table NAME". The lines between
"% BEGIN numbers" and "% END numbers", in the preamble, define every \result{NAME} of the prose.
"""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from replication.publishing.errors import BuildError
from replication.publishing.tables import Table

MARKER = re.compile(r"\s*%\s*(BEGIN|END)\s+((?:table|numbers)\b.*)")
COMMENT = re.compile(r"(?<!\\)%.*")
RESULT = re.compile(r"\\result\s*\{([^{}]*)\}")
FIGURE = re.compile(r"\\includegraphics(?:\[[^\]]*\])?\{figures/([^{}]*?)(?:\.pdf|\.png)?\}")

MACROS = r"""\newcommand{\defineresult}[2]{\expandafter\def\csname result:#1\endcsname{#2}}
\DeclareRobustCommand{\result}[1]{\ifcsname result:#1\endcsname\csname result:#1\endcsname
  \else\errmessage{No result is named \detokenize{#1}}\fi}
"""
NOT_COMPUTED = "Not computed in the quick run."
PARTIAL = r"""
\begin{quote}
\textbf{Partial results.} This copy comes from \texttt{make quick}, which runs a few replications
and no long robustness checks. Every table, figure and number was recomputed at that scale, or is
marked as not computed. The prose describes the full run, \texttt{make all}.
\end{quote}
"""


@dataclass
class Content:
    """What a run has made for the paper: tables and numbers as LaTeX, by name, and figure files."""

    tables: dict[str, str] = field(default_factory=dict)
    numbers: dict[str, str] = field(default_factory=dict)
    figures: list[Path] = field(default_factory=list)

    @classmethod
    def read(cls, exhibits: Iterable[Path]) -> "Content":
        content = cls()
        for path in exhibits:
            if path.suffix == ".tex":
                content.tables[path.stem] = path.read_text("utf-8")
            elif path.suffix in (".pdf", ".png"):
                content.figures.append(path)
            elif path.suffix == ".json":
                numbers = json.loads(path.read_bytes())
                if repeated := sorted(numbers.keys() & content.numbers.keys()):
                    raise BuildError(f"{path}: another notebook also defines {', '.join(repeated)}")
                content.numbers.update(numbers)
        return content


def insert(source: str, content: Content, *, partial: bool = False, name: str = "paper.tex") -> str:
    """The source with its blocks rewritten.

    Whatever the paper asks for and `content` lacks is an error. In a `partial` paper it is marked
    as not computed instead, so that no value from an earlier run survives.
    """
    lines = re.findall(r"[^\n]*\n|[^\n]+", source)
    blocks = _blocks(lines, name)
    for block in ["numbers", *(f"table {table}" for table in content.tables)]:
        if block not in blocks:
            raise BuildError(
                f'{name}:{len(lines)}: the file ends with no "% BEGIN {block}" and "% END {block}"'
            )

    absent = _absent(lines, blocks, content)
    if absent and not partial:
        raise BuildError(
            "\n".join(
                f'{name}:{line + 1}: no notebook in the Makefile makes the {kind} "{exhibit}"'
                for line, kind, exhibit in absent
            )
        )
    numbers, tables = dict(content.numbers), dict(content.tables)
    for line, kind, exhibit in absent:
        if kind == "number":
            numbers[exhibit] = r"\textrm{(not computed)}"
        elif kind == "table":
            tables[exhibit] = Table(header=[], body=[[NOT_COMPUTED]]).latex()
        else:
            lines[line] = _without_figure(lines[line], exhibit)

    definitions = (f"\\defineresult{{{key}}}{{{numbers[key]}}}\n" for key in sorted(numbers))
    texts = {f"table {table}": text for table, text in tables.items()}
    texts["numbers"] = MACROS + "".join(definitions)
    for block, inside in reversed(blocks.items()):
        ending = "\r\n" if lines[inside.start - 1].endswith("\r\n") else "\n"
        lines[inside] = [line + ending for line in texts[block].splitlines()]
    return _marked_partial("".join(lines)) if partial else "".join(lines)


def _blocks(lines: list[str], name: str) -> dict[str, slice]:
    """The lines inside each pair of markers, in order."""
    blocks: dict[str, slice] = {}
    opened, start = None, 0
    for number, line in enumerate(lines, start=1):
        if not (marker := MARKER.match(line)):
            continue
        edge, block = marker[1], " ".join(marker[2].split())
        if opened and (edge, block) != ("END", opened):
            break
        if opened:
            blocks[block], opened = slice(start, number - 1), None
        elif edge == "END":
            raise BuildError(f'{name}:{number}: "% END {block}" has no BEGIN')
        elif block in blocks:
            first = blocks[block].start
            raise BuildError(f'{name}:{number}: "% BEGIN {block}" repeats line {first}')
        elif not re.fullmatch(r"numbers|table \S+", block):
            raise BuildError(f'{name}:{number}: expected "% BEGIN table NAME" or "% BEGIN numbers"')
        else:
            opened, start = block, number
    if opened:
        raise BuildError(f'{name}:{start}: "% BEGIN {opened}" is not closed by "% END {opened}"')
    return blocks


def _absent(
    lines: list[str], blocks: dict[str, slice], content: Content
) -> list[tuple[int, str, str]]:
    """The line index, kind and name of everything that the paper uses and `content` lacks."""
    absent = [
        (inside.start - 1, "table", table)
        for block, inside in blocks.items()
        if block != "numbers" and (table := block.removeprefix("table ")) not in content.tables
    ]
    generated = {line for inside in blocks.values() for line in range(inside.start, inside.stop)}
    figures = {path.stem for path in content.figures}
    for line, text in enumerate(lines):
        prose = "" if line in generated else COMMENT.sub("", text)
        absent += [(line, "number", x) for x in RESULT.findall(prose) if x not in content.numbers]
        absent += [(line, "figure", x) for x in FIGURE.findall(prose) if x not in figures]
    return sorted(absent)


def _without_figure(line: str, name: str) -> str:
    return FIGURE.sub(lambda figure: NOT_COMPUTED if figure[1] == name else figure[0], line)


def _marked_partial(source: str) -> str:
    for anchor in (r"\\maketitle", r"\\begin\{document\}"):
        if found := re.search(rf"^[^%\n]*{anchor}", source, re.MULTILINE):
            return source[: found.end()] + PARTIAL + source[found.end() :]
    raise BuildError(r"The paper has no \begin{document}")
