"""GMM's standard errors where σ on price is estimated at zero."""

import numpy as np

from blpmle.core.layout import Batch
from replication.seeds import SEEDS
from replication.simulation import estimate
from replication.simulation.design import generate


def test_the_other_errors_grow_to_their_limit_and_sigma_still_has_none(monkeypatch):
    replications = generate(SEEDS["simulation"], "low_covariance", range(24))
    moments = estimate.moments(Batch([each.sample for each in replications]), replications)
    fits = estimate.two_steps(moments, estimate.at_starts(moments, replications))
    at_zero = np.array([fit.held.any() for fit in fits])
    assert 0 < at_zero.sum() < len(fits)

    def errors(estimates):
        return np.array([fit.std_errors[:3] for fit in estimates])

    as_known = errors(fits)
    as_estimated = errors(estimate.with_errors_near_zero(fits))
    np.testing.assert_array_equal(as_estimated[~at_zero], as_known[~at_zero])
    assert np.isnan(as_estimated[at_zero, 2]).all()
    assert (as_estimated[at_zero, :2] > as_known[at_zero, :2]).all()

    monkeypatch.setattr(estimate, "NEAR_ZERO", estimate.NEAR_ZERO / 10)
    np.testing.assert_allclose(errors(estimate.with_errors_near_zero(fits)), as_estimated, 1e-3)
