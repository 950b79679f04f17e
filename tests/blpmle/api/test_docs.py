"""The guides' examples run, and the manual keeps up with the code.

The tutorials are run when the site is built.
"""

import re
import shlex
from pathlib import Path

import pytest

import blpmle
from blpmle import limits
from blpmle.cli import main

DOCS = Path(__file__).parents[3] / "docs"
GUIDES = sorted(f"guides/{path.name}" for path in DOCS.glob("guides/*.md"))


def page(name):
    return (DOCS / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", [*GUIDES, "reference/warnings.md", "../README.md"])
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = blpmle.simulate(markets=20, firms=3, log_costs=True)
    table.assign(
        year=table.pop("market_ids") + 2000,
        maker=table.pop("firm_ids").map({1: "Acme", 2: "Bolt", 3: "Core"}),
        sales=table.pop("shares") * 1e6,
        households=1e6,
    ).rename(columns={"prices": "price", "x": "power", "w": "wage"}).to_csv("cars.csv", index=False)

    blocks, names = re.findall(r"^```(\w*)\n(.*?)^```", page(name), re.S | re.M), {}
    assert blocks
    for language, code in blocks:
        if language == "text":  # Commands that install or build.
            continue
        if language == "python":
            exec(code, names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            program, *arguments = shlex.split(line)
            assert (program, main(arguments)) == ("blpmle", 0)


def flags_in(text):
    return set(re.findall(r"--[a-z][a-z-]+[a-z]\b(?!-)", text)) - {"--help"}


@pytest.fixture
def flags(capsys):
    """Every flag that the help of some command shows."""
    for command in ("fit", "merger", "counterfactual", "elasticities", "compare"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
    return flags_in(capsys.readouterr().out)


def test_every_flag_in_the_guide_exists(flags):
    assert flags_in(page("guides/command-line.md")) - flags == set()


def test_the_reference_lists_the_public_names_of_the_package_and_of_a_model(mle):
    """These are listed by hand. The members of a fit, and the flags, are found by the build."""
    reference = page("reference/model.md") + page("reference/fit.md")
    members = [name for name in dir(mle.model) if not name.startswith("_")]
    names = [*members, *(f"blpmle.{name}" for name in blpmle.__all__)]
    assert [name for name in names if name not in reference] == []


def test_the_stated_limits_are_the_real_ones():
    stated = re.findall(r"\| ([\d,]+) \|$", page("reference/data.md"), re.M)
    real = "MAX_PRODUCTS", "MAX_NODES", "MAX_PRODUCTS_TIMES_NODES", "MAX_DESIGN_CELLS"
    real += "MAX_MODEL_CELLS", "MAX_MICRO_CELLS"
    real += "MAX_FILE_ROWS", "MAX_FILE_CELLS", "MAX_FILE_BYTES"
    assert stated == [f"{getattr(limits, name):,}" for name in real]
