"""The manual's examples run, and its reference keeps up with the code."""

import re
import shlex
from pathlib import Path

import pytest

import blpmle
from blpmle import limits
from blpmle.cli import main

DOCS = Path(__file__).parents[3] / "docs"


def page(name):
    return (DOCS / name).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "name",
    [
        "own-data",
        "api",
        "counterfactuals",
        "checks",
        "warnings",
        "draws",
        "which-estimate",
        "panels",
        "pyblp",
        "../README",
    ],
)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = blpmle.simulate(markets=20, firms=3, log_costs=True)
    table.assign(
        year=table.pop("market_ids") + 2000,
        maker=table.pop("firm_ids").map({1: "Acme", 2: "Bolt", 3: "Core"}),
        sales=table.pop("shares") * 1e6,
        households=1e6,
    ).rename(columns={"prices": "price", "x": "power", "w": "wage"}).to_csv("cars.csv", index=False)

    blocks, names = re.findall(r"^```(\w*)\n(.*?)^```", page(f"{name}.md"), re.S | re.M), {}
    assert blocks
    for language, code in blocks:
        if language == "py":  # PyBLP's program, which the benchmark runs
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


def test_every_flag_in_the_reference_exists(flags):
    assert flags_in(page("api.md")) - flags == set()


def test_the_reference_names_all_that_is_public(mle, flags):
    objects = [mle, mle.model, mle.merger({1: 2}), mle.diagnose(more_draws=False)]
    objects.append(blpmle.table([mle]))
    public = {name for each in objects for name in dir(each) if not name.startswith("_")}
    reference = page("api.md") + page("counterfactuals.md")
    assert [name for name in {*flags, *public, *blpmle.__all__} if name not in reference] == []


def test_the_stated_limits_are_the_real_ones():
    stated = re.findall(r"\| ([\d,]+) \|$", page("own-data.md"), re.M)
    real = "MAX_PRODUCTS", "MAX_NODES", "MAX_PRODUCTS_TIMES_NODES", "MAX_DESIGN_CELLS"
    real += "MAX_MODEL_CELLS", "MAX_MICRO_CELLS"
    real += "MAX_FILE_ROWS", "MAX_FILE_CELLS", "MAX_FILE_BYTES"
    assert stated == [f"{getattr(limits, name):,}" for name in real]
