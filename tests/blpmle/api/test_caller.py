"""A fit neither depends on the caller's settings nor changes them, and raises only our errors."""

import ast
import io
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import blpmle
from blpmle import SolverError
from blpmle.core.search.status import Status


@contextmanager
def default_dtype(dtype):
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def settings():
    modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), np.geterr()
    tensor = torch.ones(2, 2) @ torch.ones(2, 2)
    return *modes, tensor.dtype, tensor.device, torch.get_num_threads(), np.random.get_state()[2]


def numbers(build):
    table = blpmle.simulate(15, 3, parameters={"rho": 0.3}, effects="firm_ids")
    model = build(table, nests="nesting_ids", absorb="firm_ids", integration=3)
    mle, gmm = model.fit_mle(starts=1), build(table).fit_gmm(starts=1, optimal_instruments=True)
    found = [mle.estimates, mle.std_errors, gmm.estimates, mle.merger({1: 2}).table()["std_error"]]
    found += [gmm.passthrough(1).to_numpy().ravel(), mle.diagnose(False).normality["p_value"]]
    return np.concatenate([*found, mle.bootstrap(2, progress=False).std_errors]), str(mle)


@pytest.fixture(scope="module")
def expected(build):
    with warnings.catch_warnings(action="ignore"):
        return numbers(build)


@pytest.mark.parametrize(
    "setting",
    [
        lambda: torch.autocast("cpu"),
        lambda: torch.device("meta"),
        torch.inference_mode,
        torch.no_grad,
        lambda: default_dtype(torch.bfloat16),
        lambda: default_dtype(torch.float64),
        lambda: np.errstate(all="raise"),
    ],
)
def test_a_setting_changes_nothing_and_is_left_alone(build, expected, setting):
    with setting():
        before, (found, summary) = settings(), numbers(build)
        assert settings() == before
    assert_allclose(found, expected[0], rtol=1e-9)
    assert summary == expected[1]


def test_the_library_can_be_imported_under_a_default_device(mle):
    script = (
        "import torch; torch.set_default_device('meta'); import blpmle\n"
        "table = blpmle.simulate(20, 4, seed=1)\n"
        "fit = blpmle.Model(table, '1 + x + prices', '1 + x + w', '0 + x').fit_mle()\n"
        "print(fit.std_errors['alpha'])"
    )
    printed = subprocess.check_output([sys.executable, "-c", script])
    assert float(printed) == pytest.approx(mle.std_errors["alpha"])


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_every_report_prints_on_a_narrow_console(build, table, encoding, monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), encoding))
    fit = build(table.rename(columns={"w": "賃金"}), cost="1 + x + 賃金").fit_mle()
    print(fit, fit.model, fit.diagnose(), fit.merger({1: 2}), fit.bootstrap(2, progress=False))
    console.flush()
    assert rb"gamma[\u8cc3\u91d1]" in console.buffer.getvalue()


def test_our_own_messages_are_ascii():
    odd = []
    for path in Path(blpmle.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            call = isinstance(node, ast.Call) and ast.unparse(node.func)
            spoken = call in ("warn", "warnings.append", "notes.append", "Report")
            if spoken or isinstance(node, ast.Raise | ast.Yield):
                odd += [] if ast.unparse(node).isascii() else [f"{path.name}:{node.lineno}"]
    assert odd == []
    assert all((status.words + status.advice).isascii() for status in Status)


def test_a_failure_of_linear_algebra_is_one_of_our_errors(mle, monkeypatch):
    monkeypatch.setattr(np.linalg, "eigh", lambda _: np.linalg.inv(np.zeros((2, 2))))
    with pytest.raises(SolverError, match=r"mean_elasticity has no solution.*simplify"):
        mle.mean_elasticity()
