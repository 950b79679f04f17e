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
from blpmle.arguments import Call, Variable
from blpmle.cli import main, parse
from blpmle.cli.flags import METHODS, arguments_for
from blpmle.cli.messages import in_flags
from blpmle.errors import Argument, Notice
from blpmle.options.model import ModelOptions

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
    assert printed.pop("effective_f", {}) == pytest.approx(fit.effective_f)
    assert printed == {
        "converged": True,
        "simulation_errors": pytest.approx(fit.simulation_errors.to_dict(), rel=1e-2),
        "log_likelihood": pytest.approx(fit.log_likelihood),
        "estimates": pytest.approx(fit.estimates.to_dict(), rel=1e-5),
        "std_errors": pytest.approx(fit.std_errors.to_dict(), rel=1e-5),
        "warnings": [],
        "warning_codes": [],
    }


def test_a_missing_standard_error_is_null(run, at_zero):
    at_zero[0].to_csv("products.csv", index=False)
    printed = strict(run(f"{FIT} --random '0 + x + prices' --integration 5 --json --starts 1")[1])
    assert printed["std_errors"]["sigma[prices]"] is None
    assert any("boundary" in warning for warning in printed["warnings"])


def test_each_command_prints_the_codes_of_its_warnings(run, table):
    flags = "--demand '1 + x' --cost '1 + x + w' --fix alpha=0.1 --starts 1"
    with pytest.warns(blpmle.BLPWarning):
        fit = blpmle.Model(table, "1 + x", "1 + x + w").fit_mle(starts=1, fixed={"alpha": 0.1})
    printed = strict(run(f"fit products.csv {flags} --json --save fit")[1])
    assert printed["warning_codes"] == [warning.code for warning in fit.warnings]
    assert len(printed["warnings"]) == len(fit.warnings)

    of_result = {warning.code for warning in fit._result.warnings}
    assert of_result
    for command in ("merger fit 1 2", "counterfactual fit --tax 0.1"):
        printed = strict(run(f"{command} --json")[1])
        assert set(printed["warning_codes"]) >= of_result
        assert len(printed["warning_codes"]) == len(printed["warnings"])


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
        (f"{FIT} --column year=market_ids", "give --column market_ids=year"),
        (f"{FIT} --start alpha=big", "--start must give a finite number"),
        (f"{FIT} --starts 0", "--starts must be"),
        (f"{FIT} --income wage", "--agents is needed"),
        (f"{FIT} --optimal-instruments", "need --method gmm"),
        (f"{FIT} --no-cluster", "--no-cluster need --method gmm"),
        (f"{FIT} --instruments z", "--instruments need --method gmm"),
        (f"{FIT} --method gmm --no-bias-correction", "need --method mle"),
        (f"{FIT} --absorb a --cost-absorb b", "give --absorb or --cost-absorb, not both"),
        (f"{FIT} --method gmm --cluster a --no-cluster", "give --cluster or --no-cluster"),
        (f"{FIT} --importance 64 --integration 3", "give --importance or --integration"),
        (f"{FIT} --bootstrap-by series", "--bootstrap-by needs --bootstrap"),
        ("fit products.csv --demand prices", "use --method gmm"),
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


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", {}),
        ("--log-costs --conduct", {"log_costs": True, "conduct": True}),
        ("--conduct big --integration 5", {"conduct": "big", "integration": 5}),
        ("--absorb a,b", {"absorb": "a,b"}),
        ("--absorb ''", {}),
        ("--demand-absorb a --cost-absorb b", {"absorb": {"demand": "a", "cost": "b"}}),
        ("--sheet a --agents-sheet b", {"sheet": {"products": "a", "agents": "b"}}),
        ("--column prices=p --column shares=s", {"columns": {"prices": "p", "shares": "s"}}),
        ("--market-size 1e3 --decimal ,", {"market_size": 1000.0, "decimal": ","}),
        ("--start alpha=2 --fix rho=0", {"start": {"alpha": 2.0}, "fixed": {"rho": 0.0}}),
        ("--seed 0 --quiet", {"seed": 0, "progress": False}),
        ("--no-bias-correction", {"bias_correction": False}),
        ("--cost-variance w", {"variance": {"cost": "w"}}),
        ("--method gmm --no-supply --no-cluster", {"supply": False, "cluster": False}),
        ("--method gmm --bound rho=,0.5 --steps 1", {"bounds": {"rho": [None, 0.5]}, "steps": 1}),
        ("--method gmm --instruments z", {"instruments": {"demand": "z"}}),
    ],
)
def test_flags_give_the_arguments_of_python(flags, expected):
    given = parse(shlex.split(f"fit products.csv --demand x {flags}"))
    arguments = arguments_for(ModelOptions, given) | arguments_for(METHODS[given.method], given)
    assert arguments == {"demand": "x", **expected}


@pytest.mark.parametrize(
    ("mention", "flags"),
    [
        (Argument("shocks", "student"), "--shocks student"),
        (Argument("variance", "x + w"), '--variance "x + w"'),
        (Argument("decimal", ","), '--decimal ","'),
        (Argument("persistence", True), "--persistence"),
        (Argument("supply", False), "--no-supply"),
        (Argument("cluster", False), "--no-cluster"),
        (Argument("bias_correction", False), "--no-bias-correction"),
        (Argument("columns", {"prices": "unit price"}), '--column "prices=unit price"'),
        (Argument("sheet", "cars"), "--sheet cars"),
        (Argument("sheet", {"agents": "people"}), "--agents-sheet people"),
        (Argument("size", None), "--importance auto"),
        (Argument("by", "series"), "--bootstrap-by series"),
        (Argument("integration", Call("blpmle.integration.importance")), "--importance 256"),
        (Call("fit.diagnose"), "--diagnose"),
        (
            Call(
                "model.fit_gmm",
                [Argument("optimal_instruments", Variable("fit")), Argument("supply", False)],
            ),
            "--method gmm --optimal-instruments --no-supply",
        ),
        (Argument("inversion", "squarem"), "inversion='squarem'"),
        (Call("fit.effects", [Argument("by", "product")]), "fit.effects(by='product')"),
    ],
)
def test_a_mention_is_shown_as_its_flags_if_it_has_any(mention, flags):
    shown = in_flags(Notice("a-code", f"Try {mention} next.", [mention]))
    assert shown == f"Try {flags} next."
    assert shown.code == "a-code"


def test_only_what_a_message_marks_is_rewritten():
    assert in_flags("`fixed`, `tax`, `supply`, `fit_gmm`") == "--fix, --tax, `supply`, --method gmm"
    quotes_the_data = "The column \"cluster='a'\" holds supply=False."
    assert in_flags(quotes_the_data) == quotes_the_data


def imported_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    return set(out.stdout.split())


def test_parsing_a_command_does_not_import_torch():
    modules = imported_by("import blpmle.cli; blpmle.cli.parse(['example', 'demo'])")
    assert not modules & {"torch", "pandas", "numpy"}


# Each takes a noticeable part of a second to import, and a default fit has no use for it.
SLOW_MODULES = {
    "matplotlib",
    "openpyxl",
    "pyarrow.parquet",
    "scipy.integrate",
    "scipy.interpolate",
    "scipy.optimize",
    "scipy.spatial",
    "scipy.stats",
    "sympy",
    "torch._dynamo",
}


def test_a_default_fit_leaves_slow_modules_unimported(tmp_path, capsys):
    main(["example", str(tmp_path)])
    words = shlex.split(capsys.readouterr().out)
    modules = imported_by(f"import blpmle.cli; sys.argv = {words}; assert blpmle.cli.main() == 0")
    assert "torch" in modules
    assert modules & SLOW_MODULES == set()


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
