"""The command line, and the package as it is installed."""

import json
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import blpmle
from blpmle.cli import main

ROOT = Path(__file__).parents[3]
FIT = 'fit products.csv --demand "1 + x + prices" --cost "1 + x + w"'


@pytest.fixture
def run(table, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table.to_csv("products.csv", index=False)

    def run(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_the_example_prints_a_command_that_fits_it_and_overwrites_nothing(run):
    status, out, _ = run("example 'my demo'")
    assert status == 0
    assert run("example 'my demo'")[0] == 0
    status, summary, _ = run(out.removeprefix("blpmle "))
    assert status == 0
    assert "sigma[x]" in summary
    before = Path("products.csv").read_text()
    assert run("example .")[0] == 2
    assert Path("products.csv").read_text() == before


@pytest.mark.parametrize("method", ["mle", "gmm"])
def test_json_is_the_fit_from_python(run, method, request):
    status, out, _ = run(f"{FIT} --random '0 + x' --method {method} --json --diagnose")
    fit, printed = request.getfixturevalue(method), strict(out)
    assert status == 0
    assert (printed.pop("agreement") is None) == (method == "gmm")
    assert printed == {
        "converged": True,
        "simulation_errors": pytest.approx(fit.simulation_errors.to_dict(), rel=1e-2),
        "log_likelihood": pytest.approx(fit.log_likelihood),
        "estimates": pytest.approx(fit.estimates.to_dict(), rel=1e-5),
        "std_errors": pytest.approx(fit.std_errors.to_dict(), rel=1e-5),
        "warnings": [],
    }


def test_a_missing_standard_error_is_null(run, at_zero):
    at_zero[0].to_csv("products.csv", index=False)
    printed = strict(run(f"{FIT} --random '0 + x + prices' --integration 5 --json --starts 1")[1])
    assert printed["std_errors"]["sigma[prices]"] is None
    assert any("boundary" in warning for warning in printed["warnings"])


def test_a_fit_that_does_not_converge_exits_with_1(run):
    # With one node at zero, σ has no effect at all.
    pd.DataFrame({"market_ids": range(1, 21), "nodes0": 0}).to_csv("agents.csv", index=False)
    status, out, _ = run(f"{FIT} --random '0 + x' --agents agents.csv --json --starts 1")
    assert status == 1
    assert strict(out)["converged"] is False


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (FIT.replace("products.csv", "absent.csv"), "does not exist"),
        (f"{FIT} --random 'x +'", "formula"),
        (f"{FIT} --column shares", "takes OURS=YOURS"),
        (f"{FIT} --column year=market_ids", "Did you mean market_ids=year"),
        (f"{FIT} --start alpha=big", "--start must give a finite number"),
        (f"{FIT} --starts 0", "--starts must be"),
        (f"{FIT} --income wage", "--agents is needed"),
        (f"{FIT} --optimal-instruments", "need --method gmm"),
        (f"{FIT} --csv ./products.csv", "is an input"),
        (f"{FIT} --csv out --save out", "two outputs"),
        (f"{FIT} --save absent/fit", "cannot be written"),
        (f"{FIT} --figure checks.doc", "must end in"),
        ("merger products.csv 1 2", "not a fit saved"),
        ("example products.csv/demo", "directory"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(run, line, message):
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert message in err


def test_from_a_foreign_file_to_a_merger(run, table, mle):
    firms = table["firm_ids"].map({1: "=1+1", 2: "Škoda", 3: "c", 4: "d"})
    theirs = table.assign(firm_ids=firms, shares=table["shares"] * 5e4)
    theirs = theirs.rename(columns={"market_ids": "year", "shares": "sold"})
    theirs.to_csv("products.csv", index=False, sep=";", decimal=",", encoding="cp1250")
    reading = (
        "--column market_ids=year --column quantities=sold --market-size 5e4 --encoding cp1250"
    )
    outputs = "--save fit --latex table.tex --csv rows.csv --figure checks.pdf"
    assert run(f"{FIT} --random '0 + x' {reading} {outputs}")[0] == 0
    assert Path("table.tex").read_text() == mle.to_latex()
    assert Path("checks.pdf").read_bytes().startswith(b"%PDF")
    rows = pd.read_csv("rows.csv")
    assert set(rows["firm_ids"]) == {"'=1+1", "Škoda", "c", "d"}
    assert_allclose(rows["costs"], mle.costs(), rtol=1e-5)

    status, out, _ = run("merger fit Škoda d --market 3 --savings 0.1 --json --csv new.csv")
    parties = table["firm_ids"].isin([2, 4]) & (table["market_ids"] == 3)
    costs = mle.costs() * np.where(parties, 0.9, 1)
    expected = mle.merger(table["firm_ids"].mask(parties, 2), costs=costs).prices
    assert status == 0
    assert_allclose(strict(out)["prices"], expected, rtol=1e-5)
    assert_allclose(pd.read_csv("new.csv")["new_prices"], expected, rtol=1e-5)
    assert "Did you mean 'Škoda'" in run("merger fit Skoda d")[2]


def imported_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    return set(out.stdout.split())


def test_parsing_a_command_does_not_import_torch():
    modules = imported_by("import blpmle.cli; blpmle.cli.parse(['example', 'demo'])")
    assert not modules & {"torch", "pandas", "numpy"}


def test_the_library_imports_nothing_of_the_compendium():
    modules = imported_by(
        "import blpmle, importlib, pkgutil\n"
        "for module in pkgutil.walk_packages(blpmle.__path__, 'blpmle.'):\n"
        "    importlib.import_module(module.name)"
    )
    assert "blpmle.diagnostics.figure" in modules
    assert not modules & {"pyblp", "replication", "papermill", "jupytext", "matplotlib.pyplot"}


def test_the_wheel_is_declared_to_hold_only_the_library():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    assert project["tool"]["hatch"]["build"]["targets"]["wheel"] == {"packages": ["lib/blpmle"]}
    assert project["project"]["version"] == blpmle.__version__
    assert all(hasattr(blpmle, name) for name in blpmle.__all__)
