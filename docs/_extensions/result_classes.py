"""Leave the constructors of results out of the reference, since only the library calls them."""

import re
from typing import Any

from sphinx.application import Sphinx

BUILT_BY_USERS = {"blpmle.Model", "blpmle.integration.Rule"}
ARGUMENTS_SECTION = re.compile(r"^Args:\n(?: .*\n)+", re.MULTILINE)

# Napoleon rewrites a docstring at the default priority of 500, and must come afterwards.
BEFORE_NAPOLEON = 400


def is_result(kind: str, name: str) -> bool:
    return kind in ("class", "exception") and name not in BUILT_BY_USERS


def hide_signature(
    app: Sphinx, kind: str, name: str, target: Any, options: Any, signature: str, returns: str
) -> tuple[str, None] | None:
    return ("", None) if signature and is_result(kind, name) else None


def hide_arguments(
    app: Sphinx, kind: str, name: str, target: Any, options: Any, lines: list[str]
) -> None:
    if is_result(kind, name):
        lines[:] = ARGUMENTS_SECTION.sub("", "\n".join(lines) + "\n").split("\n")


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-signature", hide_signature)
    app.connect("autodoc-process-docstring", hide_arguments, priority=BEFORE_NAPOLEON)
