"""An estimator answers for itself, and a check only reads what was measured before it."""

import ast
import pickle
from pathlib import Path

import pytest

import blpmle
from blpmle.checks import CHECKS
from blpmle.core.search.objective import Objective
from blpmle.errors import Notice

LIBRARY = Path(blpmle.__file__).parent

# The files that turn a fit's settings into its estimator.
CHOOSERS = {"results/estimators.py", "estimation/run.py"}

ESTIMATOR_NAMES = {"mle", "gmm", "gmm_optimal"}
ESTIMATOR_CLASSES = {"MaximumLikelihood", "GMM", "LikelihoodFitter", "GMMFitter"}


def last_name(node: ast.AST) -> str | None:
    """The b of `a.b`, or a plain variable's name."""
    return getattr(node, "attr", None) or getattr(node, "id", None)


def asks_which_estimator(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return node.attr == "method" and last_name(node.value) == "settings"
    if isinstance(node, ast.Compare | ast.MatchValue):
        constants = (each.value for each in ast.walk(node) if isinstance(each, ast.Constant))
        return not ESTIMATOR_NAMES.isdisjoint(constants)
    if isinstance(node, ast.Call) and last_name(node.func) in ("isinstance", "issubclass"):
        return not ESTIMATOR_CLASSES.isdisjoint(map(last_name, ast.walk(node.args[1])))
    return False


def lines_that_ask(source: str) -> list[int]:
    return [node.lineno for node in ast.walk(ast.parse(source)) if asks_which_estimator(node)]


@pytest.mark.parametrize(
    "source",
    [
        "TABLE[result.settings.method]",
        "given.method == 'mle'",
        "fit.estimator in ('gmm', 'gmm_optimal')",
        "isinstance(result.estimator, estimators.GMM | None)",
    ],
)
def test_each_way_of_asking_is_recognised(source):
    assert lines_that_ask(source)


def test_no_other_file_asks_which_estimator_it_has():
    found = [
        f"{name}:{line}"
        for path in LIBRARY.rglob("*.py")
        if (name := path.relative_to(LIBRARY).as_posix()) not in CHOOSERS
        for line in lines_that_ask(path.read_text(encoding="utf-8"))
    ]
    assert found == []


@pytest.mark.filterwarnings("ignore::blpmle.BLPWarning")
@pytest.mark.parametrize("method", ["fit_mle", "fit_gmm"])
def test_the_checks_change_nothing_and_need_no_order(method, monkeypatch):
    products = blpmle.simulate(markets=20, log_costs=True)
    products.loc[5, "prices"] /= 10
    model = blpmle.Model(products, "1 + x + prices", "1 + x + w", log_costs=True)
    cases = []
    monkeypatch.setattr("blpmle.checks.CHECKS", [*CHECKS, lambda case: cases.append(case) or []])
    fit = getattr(model, method)(cluster="market_ids")
    (case,) = cases

    monkeypatch.setattr(Objective, "__call__", lambda *_: pytest.fail("a check searched"))
    before = pickle.dumps((case.result, case.evidence))
    backwards = [list(check(case)) for check in reversed(CHECKS)]
    assert pickle.dumps((case.result, case.evidence)) == before

    notices = [notice for found in reversed(backwards) for notice in found]
    assert len(notices) >= 2
    assert all(isinstance(notice, Notice) for notice in notices)
    assert notices == fit.warnings[-len(notices) :]
