"""The root finder, on linear equations whose root is known."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from blpmle.core.layout import Batch
from blpmle.core.likelihood import Likelihood
from blpmle.core.search import roots
from blpmle.core.search.objective import Limits
from blpmle.core.search.starts import natural_units
from synthetic import economy


@pytest.mark.parametrize("seed", range(20))
def test_small_sigmas_settle_where_their_equations_do_not_vanish_at_zero(monkeypatch, seed):
    sample, theta, *_ = economy()
    (template,) = Likelihood(Batch([sample]))([0], theta[None])
    monkeypatch.setattr(roots, "even_sigmas", lambda _, limits: limits.sigmas)
    rng, units = np.random.default_rng(seed), natural_units(sample)
    root = units * np.r_[1, rng.uniform(0.01, 0.1, 2)]
    half = np.eye(3) + 0.3 * rng.standard_normal((3, 3))
    slopes = 100 * half @ half.T / np.outer(units, units)

    def at(theta, _):
        point = replace(template, theta=theta, gradient=slopes @ (theta - root), curvature=slopes)
        return roots.Score(point, np.zeros((1, 3)))

    start = units * np.array([1.2, 0.5, 0.5])
    found = roots.find_root(at, lambda *_: slopes, sample, Limits.of(sample.form), start, template)
    assert found.converged
    assert_allclose(found.point.theta / units, root / units, atol=1e-5)
