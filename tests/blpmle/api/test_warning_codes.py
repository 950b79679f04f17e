"""Every warning is a string that also has a stable code, wherever the user meets it."""

import copy
import json
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import blpmle
from blpmle import BLPWarning

CODE = re.compile(r"[a-z]+(-[a-z0-9]+)*")


def emitted(call):
    """Return what a call returns, and the library's warnings that it emits."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BLPWarning)
        value = call()
    return value, [each.message for each in caught if isinstance(each.message, BLPWarning)]


def codes(notices):
    """Return the code of each warning, after checking that it is well formed."""
    for notice in notices:
        assert CODE.fullmatch(getattr(notice, "code", None) or ""), f"No code: {notice}"
    return [notice.code for notice in notices]


# Small fits that bring warnings about the data, the search, the errors and the draws.
DOUBTFUL_FITS = {
    "few clusters": lambda build, table: build().fit_mle(starts=1, std_errors="clustered"),
    "wrong alpha": lambda build, table: build().fit_mle(starts=1, fixed={"alpha": 0.1}),
    "weak instruments": lambda build, table: build(
        table.assign(noise=table.index % 7), instruments="noise + I(noise ** 2)", cost=None
    ).fit_gmm(starts=1),
    "swallowed term": lambda build, table: build(
        table.assign(size=table["firm_ids"] ** 2), demand="x + size + prices", absorb="firm_ids"
    ).fit_gmm(starts=1),
    "few nodes": lambda build, table: build(integration=2).fit_mle(starts=1),
    "few draws": lambda build, table: build(integration=blpmle.integration.importance(16)).fit_mle(
        starts=1
    ),
}


@pytest.mark.parametrize("doubt", DOUBTFUL_FITS)
def test_a_fits_warnings_are_strings_whose_codes_survive_every_copy(build, table, doubt, tmp_path):
    fit, raised = emitted(lambda: DOUBTFUL_FITS[doubt](build, table))
    assert fit.warnings
    assert type(fit.warnings) is list
    assert all(isinstance(warning, str) for warning in fit.warnings)
    assert json.loads(json.dumps(fit.warnings)) == fit.warnings

    expected = codes(fit.warnings)
    assert sorted(codes(raised)) == sorted(expected)
    assert sorted(codes(fit.summary().notes)) == sorted(expected)
    assert codes(copy.deepcopy(fit.warnings)) == expected
    assert codes(pickle.loads(pickle.dumps(fit.warnings))) == expected
    fit.save(tmp_path / "fit")
    loaded = blpmle.load(tmp_path / "fit")
    assert loaded.warnings == fit.warnings
    assert codes(loaded.warnings) == expected


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("*.fit")), ids=lambda x: x.stem)
def test_the_warnings_of_a_fit_from_an_earlier_release_have_codes(path):
    codes(blpmle.load(path).warnings)


def test_advice_keeps_its_code_and_its_mentions_under_a_prefix(build):
    """The test against GMM puts its finding before the advice. Heteroskedasticity brings it on."""
    products = blpmle.simulate(120, seed=8)
    truth = pd.Series(products.attrs["parameters"]).drop("sigma[prices]")
    normal = np.random.default_rng(0).normal(0, [0.45, 0.3], (len(products), 2))
    scales = np.exp([1.5, 0.8] * (products[["x"]].to_numpy() - 0.5))
    solved = build(products).equilibrium(truth, pd.DataFrame(normal * scales, columns=["xi", "u"]))
    fit = build(products.assign(**solved[["prices", "shares"]])).fit_mle(starts=1)

    (warning,) = [each for each in fit.warnings if each.code == "distribution-in-doubt"]
    assert warning.startswith("The likelihood disagrees with GMM")
    assert warning.mentions
    assert all(str(mention) in warning for mention in warning.mentions)


def test_the_warnings_from_using_a_fit_have_codes(build, table):
    logit = build(random=None).fit_mle()
    cartel = build(table.assign(firm_ids=1), random=None).fit_mle()
    overlapping = build(random=None, absorb="firm_ids + product_ids").fit_gmm()
    for code, use in {
        "few-bootstrap-groups": lambda: logit.bootstrap(2, progress=False),
        "few-vuong-clusters": lambda: blpmle.compare(logit, cartel),
        "ambiguous-effects": overlapping.effects,
    }.items():
        assert set(codes(emitted(use)[1])) == {code}


def test_the_checks_that_demand_alone_puts_off_have_codes(build):
    fit = build(cost=None, random=None).fit_gmm(fixed={"alpha": 0.1})
    for use in (fit.costs, fit.markups, lambda: fit.merger({2: 1})):
        assert codes(emitted(use)[1])
