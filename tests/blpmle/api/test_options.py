"""How options are declared, and those for starts, fixed values, and GMM's steps and weights."""

import inspect
import json
from dataclasses import MISSING, dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose

import blpmle
from blpmle import BLPWarning, InputError
from blpmle.options.declaration import Flag, number_or_text, option
from blpmle.options.fits import GMMOptions, LikelihoodOptions
from blpmle.options.model import ModelOptions
from blpmle.options.settings import Settings

DECLARED_BY = [
    (blpmle.Model, ModelOptions),
    (blpmle.Model.fit_mle, LikelihoodOptions),
    (blpmle.Model.fit_gmm, GMMOptions),
]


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


@pytest.mark.parametrize(("function", "options"), DECLARED_BY)
def test_a_signature_has_the_declared_options_and_defaults(function, options):
    parameters = dict(inspect.signature(function).parameters)
    parameters.pop("self", None)
    defaults = {
        name: MISSING if each.default is each.empty else each.default
        for name, each in parameters.items()
    }
    if "likelihood" in defaults:  # the options cannot import the class that is its default
        defaults["likelihood"] = MISSING
    assert defaults == {name: each.default for name, each in options.declared().items()}


@pytest.mark.parametrize(("function", "options"), DECLARED_BY)
def test_a_docstring_has_the_help_of_each_option(function, options):
    words = "".join(function.__doc__.split())
    for name, declared in options.declared().items():
        assert "".join(f"{name}: {declared.help}".split()) in words


def test_the_options_of_a_model_take_one_form():
    given = {"products": "a.csv", "demand": "x", "absorb": "firm", "instruments": "z", "sheet": 2}
    alone = ModelOptions.read(given | {"log_costs": np.False_, "columns": {"prices": ["fare"]}})
    assert alone.absorb == {"demand": "firm"}
    assert alone.instruments == {"demand": "z"}
    assert alone.sheet == {"products": 2}
    assert alone.columns == {"prices": "fare"}
    assert alone.log_costs is False
    assert ModelOptions.read(given | {"cost": "w"}).absorb == {"demand": "firm", "cost": "firm"}


def test_one_more_field_is_checked_has_a_flag_and_is_saved():
    def check_scale(name, value):
        if value != "free" and value < 0:
            raise InputError(f"`{name}` cannot be negative.")
        return value

    @dataclass(frozen=True, kw_only=True, eq=False)
    class Scaled(ModelOptions):
        cost_scale: float | str = option(
            1.0, "scales costs.", Flag("X", convert=number_or_text), check=check_scale
        )

    given = {"products": "a.csv", "demand": "x"}
    with pytest.raises(InputError, match="`cost_scale` cannot be negative"):
        Scaled.read(given | {"cost_scale": -1})
    assert [flag.name for flag in Scaled.declared()["cost_scale"].flags] == ["cost-scale"]

    saved = json.loads(json.dumps(Scaled.read(given | {"cost_scale": "free"}).to_json()))
    assert Scaled.from_json(saved).cost_scale == "free"
    assert Scaled.from_json(ModelOptions.read(given).to_json()).cost_scale == 1.0
    with pytest.raises(ValueError, match="unknown option 'cost_scale'"):
        ModelOptions.from_json(saved)


def test_the_choices_of_a_fit_reach_its_settings_and_their_json(build):
    chosen = {"steps": 1, "initial_update": True, "known_zeros": True, "inversion": "squarem"}
    settings = build(random=None).fit_gmm(starts=1, **chosen)._result.settings
    restored = Settings.from_json(json.loads(json.dumps(settings.to_json())))
    assert {name: getattr(restored, name) for name in chosen} == chosen
