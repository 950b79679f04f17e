"""One small simulated data set and its fits, shared by the tests of the public interface."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import blpmle
from blpmle.core.likelihood import Likelihood

FORMULAS = {"demand": "1 + x + prices", "random": "0 + x", "cost": "1 + x + w"}


@pytest.fixture(autouse=True)
def _quiet():
    """Tests that expect a warning read `fit.warnings`, or ask for it with `pytest.warns`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", blpmle.BLPWarning)
        warnings.simplefilter("error", RuntimeWarning)
        yield


@pytest.fixture(scope="session")
def table():
    return blpmle.simulate(markets=20, firms=4, products=3, seed=1)


@pytest.fixture(scope="session")
def build(table):
    """A model of the shared table or of another, with the true formulas unless others are given."""
    return lambda products=table, **options: blpmle.Model(products, **FORMULAS | options)


@pytest.fixture(scope="session")
def mle(build):
    return build().fit_mle()


@pytest.fixture(scope="session")
def gmm(build):
    return build().fit_gmm()


@pytest.fixture(scope="session")
def at_zero(build):
    """A fit with a random coefficient on price, whose true σ and estimate are both zero."""
    for seed in range(10):
        products = blpmle.simulate(markets=20, firms=4, products=3, seed=seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", blpmle.BLPWarning)
            fit = build(products, random="0 + x + prices", integration=5).fit_mle(starts=1)
        if fit.estimates["sigma[prices]"] == 0:
            return products, fit
    pytest.fail("Half of all samples should put a σ that is truly zero on the boundary.")


@pytest.fixture(scope="session")
def landscape():
    """Makes a likelihood for plain logit whose negative is a given function of α."""

    def make(value, slope):
        class Landscape(Likelihood):
            def __call__(self, *args, **kwargs):
                return [
                    replace(p, value=value(p.theta[0]), gradient=np.array([slope(p.theta[0])]))
                    for p in super().__call__(*args, **kwargs)
                ]

        return Landscape

    return make
