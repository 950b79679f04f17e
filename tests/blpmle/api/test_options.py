"""Several starts, fixed values, GMM's steps and weights, and equilibria at given shocks."""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose

import blpmle
from blpmle import BLPWarning, InputError


def test_each_of_several_starts_is_traced(build, mle):
    fit = build().fit_mle([{"alpha": 3}, mle.estimates], starts=4)
    assert fit.optima["starts"].tolist() == [(0, 1, 2, 3)]
    assert build().fit_mle(mle.optima[["alpha", "sigma[x]"]], 1).optima["starts"].tolist() == [(0,)]


def test_a_fixed_value_gives_the_restricted_fit(build, mle, tmp_path):
    fit = build().fit_mle(fixed={"alpha": 1.2})
    assert fit.estimates["alpha"] == 1.2
    assert list(fit.std_errors.index[fit.std_errors.isna()]) == ["alpha"]
    statistic = 2 * (mle.log_likelihood - fit.log_likelihood)
    assert statistic == pytest.approx(mle.lr_test({"alpha": 1.2}).statistic, abs=1e-7)
    fit.save(tmp_path / "fit")
    assert "fixed" in repr(blpmle.load(tmp_path / "fit"))
    assert fit.diagnose().more_draws["with_more_draws"]["alpha"] == 1.2
    with pytest.raises(InputError, match="no `fixed` parameter"):
        mle.lr_test(fit)


def test_with_all_fixed_it_is_the_likelihood_at_those_values(build, mle):
    fit = build().fit_mle(fixed=mle.estimates[:2])
    assert fit.log_likelihood == pytest.approx(mle.log_likelihood, abs=1e-8)
    assert_allclose(fit.estimates, mle.estimates, rtol=1e-8)
    assert np.ptp(fit.mean_elasticity()) == 0
    logit = build().fit_mle(fixed={"sigma[x]": 0})
    assert logit.log_likelihood == pytest.approx(build(random=None).fit_mle().log_likelihood)


def test_two_steps_are_one_step_and_then_its_weights(build, gmm):
    first = build().fit_gmm(steps=1)
    assert first.hansen_j is None
    assert "One-step GMM" in repr(first)
    second = build().fit_gmm(steps=1, weights=first)
    assert_allclose(second.estimates, gmm.estimates, rtol=1e-5)
    assert_allclose(second.hansen_j, gmm.hansen_j, rtol=1e-5)
    assert second.objective == second.hansen_j.statistic
    assert "came from another fit" in repr(second.diagnose())


def test_optimal_instruments_from_a_given_first_stage(build, gmm, mle):
    whole = build().fit_gmm(optimal_instruments=True)
    assert_allclose(build().fit_gmm(optimal_instruments=gmm).estimates, whole.estimates, rtol=1e-5)
    other = build().fit_gmm(optimal_instruments=mle)
    assert 1e-4 < ((other.estimates - whole.estimates) / whole.std_errors).abs().max() < 1


def test_options_that_cannot_apply_are_refused(build, table, gmm):
    for model, options, message in [
        (build(), {"steps": 3}, "`steps` must be"),
        (build(), {"centre_clusters": True}, "needs clustering_ids"),
        (build(), {"weights": gmm, "initial_update": True}, "each sets the first weights"),
        (build(table[1:]), {"weights": gmm}, "the same rows"),
        (build(), {"optimal_instruments": gmm, "starts": 5}, "there is one search"),
        (build(random=None), {"optimal_instruments": gmm}, "this model's parameters"),
        (build(), {"fixed": {"beta[x]": 1}}, "not one of the model's nonlinear"),
    ]:
        with pytest.raises(InputError, match=message):
            model.fit_gmm(**options)


def test_a_fit_s_own_shocks_give_back_the_data(table, mle):
    found = mle.model.equilibrium(mle.estimates, mle.residuals())
    assert_allclose(found[["prices", "shares"]], table[["prices", "shares"]], rtol=1e-9)
    with pytest.raises(InputError, match=r"differs in gamma\[w\]"):
        mle.model.equilibrium(mle.estimates[:-1], mle.residuals())
    wild = mle.residuals().assign(u=1e4 * (table["market_ids"] == 2))
    with pytest.warns(BLPWarning, match="No equilibrium was found in market 2,"):
        assert mle.model.equilibrium(mle.estimates, wild)["prices"].isna().equals(wild["u"] > 0)


def test_the_model_shows_its_arguments():
    assert list(inspect.signature(blpmle.Model).parameters)[:3] == ["products", "demand", "cost"]
    with pytest.raises(TypeError, match=r"Model.* got an unexpected keyword argument 'nope'"):
        blpmle.Model(None, "x", "w", nope=1)
