"""The compiled loops, against NumPy."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from blpmle.core import linalg
from blpmle.core.loops import eliminate, on_tensors


@settings(max_examples=60, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6), size=st.integers(1, 23), firms=st.integers(1, 6))
def test_elimination_inverts_shuffled_blocks_that_need_pivots(seed, size, firms):
    rng = np.random.default_rng(seed)
    firm, padded = rng.integers(firms, size=size), np.eye(size + 3)
    block = rng.standard_normal((size, size)) * (firm[:, None] == firm)
    block[np.diag_indices(size)] *= np.bincount(firm)[firm] == 1
    padded[:size, :size] = block
    inverse, logs = eliminate(torch.tensor(padded)[None], torch.tensor([size]))
    assert_allclose(
        inverse[0].numpy() @ padded, np.eye(size + 3), atol=1e-13 * np.linalg.cond(block)
    )
    assert float(logs[0]) == pytest.approx(np.linalg.slogdet(block)[1], abs=1e-8)


@pytest.mark.parametrize("small", [0, 100])
@pytest.mark.parametrize("flaw", [0.0, np.nan])
def test_a_matrix_with_no_inverse_spoils_only_its_own(monkeypatch, small, flaw):
    monkeypatch.setattr(linalg, "MAX_ELIMINATION_SIZE", small)
    matrices = np.random.default_rng(0).standard_normal((2, 6, 6))
    matrices[0, :, 2] = flaw
    inverse, logs = linalg.invert(torch.tensor(matrices), torch.tensor([6, 6]))
    assert not inverse[0].isfinite().all()
    assert not logs[0].isfinite()
    assert_allclose(inverse[1], np.linalg.inv(matrices[1]), atol=1e-10)
    assert float(logs[1]) == pytest.approx(np.linalg.slogdet(matrices[1])[1])


def test_a_loop_runs_where_it_cannot_be_kept_on_disk():
    # A function with no file meets the same refusal as one in a folder that cannot be written.
    exec("def loop(x): return (x.copy(),)", names := {})
    assert on_tensors(names["loop"])(torch.arange(3))[0].tolist() == [0, 1, 2]
