"""The directive `command-help`, which sets out the help that the command line's parser prints."""

import contextlib
import io
import os
import re
from unittest import mock

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from blpmle.cli import COMMANDS
from blpmle.cli.grammar import parse

# An entry is indented by two spaces. Its description follows after a gap, or on the next line.
ENTRY = re.compile(r"^  (\S.*?)(?:(?: {2,}|\n {3,})(\S.*))?$", re.MULTILINE)


def help_text(command: str) -> str:
    """The output of `blpmle COMMAND --help`, on a terminal so wide that no line wraps."""
    output = io.StringIO()
    with (
        mock.patch.dict(os.environ, COLUMNS="100000", PYTHON_COLORS="0"),
        contextlib.redirect_stdout(output),
        contextlib.suppress(SystemExit),
    ):
        parse([command, "--help"])
    return output.getvalue()


def paragraph(text: str) -> nodes.paragraph:
    """A paragraph in which flags, and anything in backticks, are set as code."""
    result = nodes.paragraph()
    for position, part in enumerate(re.split(r"(`[^`]+`|--[a-z-]+)", text)):
        is_code = position % 2 == 1
        result += nodes.literal(text=part.strip("`")) if is_code else nodes.Text(part)
    return result


def describe(command: str) -> nodes.section:
    """A section with a command's purpose, its usage, and each group of its arguments."""
    usage, purpose, arguments = help_text(command).split("\n\n", 2)
    required = re.sub(r"\[-.*\](?= [A-Z])", "[flags]", usage.removeprefix("usage: "), count=1)
    section = nodes.section(ids=[f"blpmle-{command}"])
    section += nodes.title(text=f"blpmle {command}")
    section += paragraph(purpose)
    section += nodes.literal_block(text=required, language="text")

    _, *titles_and_bodies = re.split(r"^(\S.*):$", arguments, flags=re.MULTILINE)
    for title, body in zip(titles_and_bodies[::2], titles_and_bodies[1::2], strict=True):
        section += nodes.rubric(text=title.capitalize())
        entries = nodes.definition_list()
        for name, description in ENTRY.findall(body):
            if not description:  # This is the group's own introduction.
                section += paragraph(name)
                continue
            term = nodes.term("", "", nodes.literal(text=name))
            definition = nodes.definition("", paragraph(description))
            entries += nodes.definition_list_item("", term, definition)
        section += entries
    return section


class CommandHelp(SphinxDirective):
    """Describe every command."""

    def run(self) -> list[nodes.Node]:
        return [describe(command) for command in COMMANDS]


def setup(app: Sphinx) -> None:
    app.add_directive("command-help", CommandHelp)
