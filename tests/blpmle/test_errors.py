"""Every warning has a code that is written out in the source, and an entry in the manual."""

import ast
import pickle
import re
import warnings
from pathlib import Path

import blpmle
from blpmle.errors import Argument, Notice, warn

LIBRARY = Path(blpmle.__file__).parent
MANUAL = Path(__file__).parents[2] / "docs" / "reference" / "warnings.md"


def codes_in_the_source():
    codes = set()
    for path in LIBRARY.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            is_notice = isinstance(node, ast.Call) and ast.unparse(node.func) == "Notice"
            if is_notice and isinstance(node.args[0], ast.Constant):
                codes.add(node.args[0].value)
    return codes


def test_the_manual_has_one_entry_for_each_code():
    entries = re.findall(r"^### `(.+)`$", MANUAL.read_text(encoding="utf-8"), re.MULTILINE)
    assert sorted(entries) == sorted(codes_in_the_source())
    assert all(re.fullmatch(r"[a-z]+(-[a-z]+)*", code) for code in entries)


def test_a_warning_is_a_string_that_keeps_its_code():
    notice = Notice("weak-instruments", "They are weak.", [Argument("supply", False)])
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn(notice)
    emitted = pickle.loads(pickle.dumps(caught[0].message))
    assert isinstance(emitted, blpmle.BLPWarning)
    assert (str(emitted), emitted.code) == ("They are weak.", "weak-instruments")
    assert emitted.args[0].mentions == notice.mentions
