"""The warning that rho[subnests] is under a nest's rho needs a significant gap."""

import re

import numpy as np
import pandas as pd
import pytest

import blpmle

FORMULAS = "1 + x + prices", "1 + x + w"


def nested_model(rho, subnest_rho, seed=0, **options):
    """A two-level nested logit, on products in equilibrium at these values."""
    products = blpmle.simulate(20, 4, 3, parameters={"rho": 0.3, "beta[Intercept]": 0.5}, seed=seed)
    products["odd"] = products["product_ids"] % 2
    # In the first nest, each product is alone in this kind of subnest.
    products["alone"] = products["odd"].mask(products["nesting_ids"] == 1, products["product_ids"])
    options = {"nests": "nesting_ids", "subnests": "odd"} | options
    model = blpmle.Model(products, *FORMULAS, **options)
    values = dict.fromkeys(["rho", "rho[1]", "rho[2]", "rho[3]"], rho)
    truth = pd.Series(products.attrs["parameters"] | values | {"rho[subnests]": subnest_rho})
    shocks = np.random.default_rng([seed, 1]).normal(0, 0.3, (len(products), 2))
    outcome = model.equilibrium(truth[model.parameters], pd.DataFrame(shocks, None, ["xi", "u"]))
    return blpmle.Model(products.assign(**outcome[["prices", "shares"]]), *FORMULAS, **options)


def warning(fit):
    return next((x for x in fit.warnings if x.startswith("rho[subnests] is under")), None)


def stated_error(fit):
    return float(re.search(r"standard error ([\d.e-]+)\)", warning(fit))[1])


@pytest.mark.parametrize("by_nest", [False, True])
def test_equal_values_that_are_estimated_in_the_wrong_order_do_not_warn(by_nest):
    def is_in_wrong_order(fit):
        return fit.estimates["rho[subnests]"] < fit.estimates.filter(like="rho").max()

    models = (nested_model(0.4, 0.4, seed, rho_by_nest=by_nest) for seed in range(20))
    fits = (model.fit_mle(starts=1) for model in models)
    assert warning(next(filter(is_in_wrong_order, fits))) is None


@pytest.mark.parametrize("method", ["fit_mle", "fit_gmm"])
def test_swapped_levels_warn_with_the_error_of_the_gap(method):
    fit = getattr(nested_model(0.45, 0.25), method)(starts=1)
    contrast = pd.Series({"rho": 1, "rho[subnests]": -1})
    variance = contrast @ fit.covariance.loc[contrast.index, contrast.index] @ contrast
    assert stated_error(fit) == pytest.approx(np.sqrt(variance), rel=0.05)


def test_a_fixed_value_has_no_error():
    model = nested_model(0.4, 0.4)
    one_fixed = model.fit_mle(starts=1, fixed={"rho[subnests]": 0.1, "alpha": 1.0})
    assert stated_error(one_fixed) == pytest.approx(one_fixed.std_errors["rho"], rel=0.05)
    assert "by 0.001, so" in warning(model.fit_mle(fixed={"rho": 0.401, "rho[subnests]": 0.4}))
    assert warning(model.fit_mle(fixed={"rho": 0.4, "rho[subnests]": 0.4})) is None


def test_a_value_at_a_bound_counts_as_estimated():
    """The bound is just past the free estimate, so the gap's error should hardly change."""
    model = nested_model(0.45, 0.25)
    free = model.fit_gmm(starts=1, steps=1)
    bounds = {"rho[subnests]": (free.estimates["rho[subnests]"] + 1e-3, 0.99)}
    bounded = model.fit_gmm(starts=1, steps=1, bounds=bounds)
    assert bounded.on_boundary == ["rho[subnests]"]
    assert stated_error(bounded) == pytest.approx(stated_error(free), rel=0.05)


@pytest.mark.parametrize("known_zeros", [False, True])
def test_a_likelihood_that_ends_at_zero_still_warns(known_zeros):
    fits = (
        nested_model(0.25, 0, seed).fit_mle(starts=1, known_zeros=known_zeros) for seed in range(9)
    )
    at_zero = next(fit for fit in fits if fit.on_boundary == ["rho[subnests]"])
    inside = nested_model(0.25, 0.1).fit_mle(starts=1)
    assert stated_error(at_zero) == pytest.approx(stated_error(inside), rel=0.5)


def test_only_a_nest_that_has_subnests_is_compared():
    values = {"alpha": 1, "rho[1]": 0.6, "rho[2]": 0.3, "rho[3]": 0.3, "rho[subnests]": 0.4}
    split, unsplit = (
        nested_model(0.4, 0.4, rho_by_nest=True, subnests=column).fit_mle(fixed=values)
        for column in ("odd", "alone")
    )
    assert "under rho[1] by 0.2" in warning(split)
    assert warning(unsplit) is None
