"""A fit neither depends on the caller's settings nor changes them, and raises only our errors."""

import ast
import io
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import special

import blpmle
from blpmle import SolverError
from blpmle.caller import entry
from blpmle.core.search.status import Status

HAS_BACKEND_PRECISION = hasattr(torch.backends.mkldnn, "matmul")
needs_backend_precision = pytest.mark.skipif(
    not HAS_BACKEND_PRECISION, reason="this torch has one precision for all backends"
)


@contextmanager
def changed(write, value, default):
    write(value)
    try:
        yield
    finally:
        write(default)


def default_dtype(dtype):
    return changed(torch.set_default_dtype, dtype, torch.get_default_dtype())


def flush_denormal():
    return changed(torch.set_flush_denormal, True, False)


@contextmanager
def matmul_precision(precision):
    try:
        with changed(torch.set_float32_matmul_precision, precision, "highest"):
            yield
    finally:
        if HAS_BACKEND_PRECISION:  # as in a new process
            torch.backends.mkldnn.matmul.fp32_precision = "none"
            torch.backends.cuda.matmul.fp32_precision = "none"


def backend_precision(backend, precision):
    return changed(lambda value: setattr(backend, "fp32_precision", value), precision, "none")


def cpu_precision():
    """The setting that decides how the CPU multiplies float32 matrices."""
    if HAS_BACKEND_PRECISION:
        return torch.backends.mkldnn.matmul.fp32_precision
    return torch.get_float32_matmul_precision()


def has_full_precision():
    return cpu_precision() in ("highest", "ieee", "none")


def settings():
    tensor = torch.ones(2, 2) @ torch.ones(2, 2)
    return {
        "gradients": torch.is_grad_enabled(),
        "inference": torch.is_inference_mode_enabled(),
        "anomalies": (torch.is_anomaly_enabled(), torch.is_anomaly_check_nan_enabled()),
        "deterministic": torch.are_deterministic_algorithms_enabled(),
        "precision": (torch.get_float32_matmul_precision(), cpu_precision()),
        "denormals": sys.float_info.min / 2 > 0,
        "tensors": (tensor.dtype, tensor.device),
        "threads": torch.get_num_threads(),
        "errors": (np.geterr(), special.geterr()),
        "random state": np.random.get_state()[2],
    }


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
        lambda: special.errstate(all="raise"),
        lambda: matmul_precision("medium"),
        lambda: changed(torch.use_deterministic_algorithms, True, False),
        lambda: torch.autograd.set_detect_anomaly(True),
        flush_denormal,
        lambda: np.printoptions(precision=1, threshold=2, legacy="1.13"),
        lambda: pd.option_context("display.precision", 1, "display.max_rows", 2),
    ],
)
def test_a_setting_changes_nothing_and_is_left_alone(build, expected, setting):
    with setting():
        before, (found, summary) = settings(), numbers(build)
        assert settings() == before
    assert_allclose(found, expected[0], rtol=1e-9)
    assert summary == expected[1]


@pytest.mark.parametrize(
    "setting",
    [
        lambda: matmul_precision("medium"),
        lambda: matmul_precision("high"),
        pytest.param(
            lambda: backend_precision(torch.backends, "bf16"), marks=needs_backend_precision
        ),
        pytest.param(
            lambda: backend_precision(torch.backends.mkldnn.matmul, "bf16"),
            marks=needs_backend_precision,
        ),
    ],
)
def test_matrix_products_have_full_precision(setting):
    """Only some processors act on the setting, so the test also reads the setting itself."""
    matrix = torch.randn(300, 400, generator=torch.Generator().manual_seed(0))
    exact, original = matrix @ matrix.T, cpu_precision()
    with setting():
        chosen = cpu_precision()
        assert torch.equal(entry(torch.matmul)(matrix, matrix.T), exact)
        assert entry(has_full_precision)()
        assert cpu_precision() == chosen
    assert cpu_precision() == original


def test_the_precision_comes_back_after_the_outermost_call_even_if_it_fails():
    @entry
    def outer():
        entry(has_full_precision)()
        assert has_full_precision()
        raise KeyError

    with matmul_precision("medium"):
        before = settings()
        with pytest.raises(KeyError):
            outer()
        assert settings() == before


def test_the_precision_comes_back_after_the_last_of_two_overlapping_calls():
    second_started, first_ended = threading.Event(), threading.Event()

    @entry
    def second():
        second_started.set()
        first_ended.wait()
        return has_full_precision()

    @entry
    def first(pool):
        result = pool.submit(second)
        second_started.wait()
        return result

    with matmul_precision("medium"), ThreadPoolExecutor(1) as pool:
        before = settings()
        result = first(pool)
        first_ended.set()
        assert result.result()
        assert settings() == before


def test_a_precision_that_is_chosen_during_a_call_stays():
    with matmul_precision("medium"):
        entry(torch.set_float32_matmul_precision)("high")
        assert torch.get_float32_matmul_precision() == "high"


def test_a_tiny_number_is_not_flushed_to_zero():
    small = torch.tensor(1e-20)
    with flush_denormal():
        square = entry(torch.mul)(small, small)
    assert square > 0


def test_a_nan_in_a_gradient_is_no_error():
    @entry
    def gradient_of_square_root(value):
        x = torch.tensor(value, requires_grad=True)
        return torch.autograd.grad(x.sqrt(), x)[0]

    with torch.autograd.set_detect_anomaly(True):
        assert gradient_of_square_root(-1.0).isnan()


def test_a_p_value_may_underflow():
    with special.errstate(all="raise"):
        assert entry(special.chdtrc)(1, 1e4) == 0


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
