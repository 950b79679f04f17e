"""The table in `blpmle.combinations` is true: what it refuses is refused, and the rest works."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import blpmle
from blpmle.combinations import FEATURES, REFUSALS, Excludes, Needs, markdown_table
from blpmle.core.likelihood import Likelihood
from blpmle.integration import importance
from economies import INSTRUMENTS, assert_can_be_saved_and_used, economy
from pairwise import covering_mixes, with_implied

MANUAL = Path(__file__).parents[3] / "docs" / "reference" / "combinations.md"
FEATURES_IN_A_MIX = 14


class OwnResiduals(Likelihood):
    def residuals(self, outcomes, bases):
        return super().residuals(outcomes, bases)


def test_the_manual_prints_the_table():
    """To update the page, paste what `blpmle.combinations.markdown_table()` returns."""
    assert f"\n\n{markdown_table()}\n\n" in MANUAL.read_text(encoding="utf-8")


def test_the_refusals_name_only_features_of_the_table():
    names = [feature.name for feature in FEATURES]
    assert len(set(names)) == len(names)
    for refusal in REFUSALS:
        assert {refusal.feature, *refusal.others} <= set(names)
        assert all(str(mention) in refusal.reason for mention in refusal.mentions)


# The refusals.

SURVEY = pd.DataFrame({"mean": ["age"], "given": ["inside"], "value": [0.1], "observations": [500]})
BY_AGE = {"x": "age"}
IN_LOGS = "1 + x + log(prices)"


@pytest.fixture(scope="module")
def examples():
    """Builds models of one small economy, and fits that are evaluated at the true parameters."""
    plain = economy(["distance"], seed=0)
    products = plain.tables["products"]
    agents = plain.tables["agents"]

    def model(**options):
        formulas = {"demand": "1 + x + prices", "cost": "1 + x + w"}
        return blpmle.Model(products, **formulas | options)

    def fit(**options):
        built = model(**options)
        values = {"alpha": 1.0, "pi[x, age]": 0.5, "pi[Intercept, distance]": -1.0}
        return built.fit_mle({name: values[name] for name in values if name in built.parameters}, 1)

    return SimpleNamespace(
        model=model,
        fit=fit,
        products=products,
        agents=agents,
        gmm=model().fit_gmm(),
        with_survey={"agents": agents, "demographics": BY_AGE, "micro": SURVEY},
    )


def own_residuals(model, **options):
    return model.fit_mle(likelihood=OwnResiduals, **options)


# For each feature, a call that lacks what the feature needs.
WITHOUT_WHAT_IS_NEEDED = {
    "log_costs": lambda x: x.model(cost=None, log_costs=True),
    "cost_instruments": lambda x: x.model(cost=None, instruments={"cost": "w"}),
    "cost_effects": lambda x: x.model(cost=None, absorb={"cost": "firm_ids"}),
    "conduct": lambda x: x.model(cost=None, conduct=True),
    "markup_scale": lambda x: x.model(cost=None, markup_scale=0.5),
    "expenditure": lambda x: x.model(expenditure=True),
    "first_choice_survey": lambda x: x.model(random="0 + x", agents=x.agents, micro=SURVEY),
    "rho_by_nest": lambda x: x.model(rho_by_nest=True),
    "subnests": lambda x: x.model(subnests="origin"),
    "micro": lambda x: x.model(agents=x.agents, micro=SURVEY),
    "income": lambda x: x.model(income="income"),
    "demographics": lambda x: x.model(demographics=BY_AGE),
    "fit_mle": lambda x: x.model(cost=None).fit_mle(),
    "bias_correction": lambda x: x.model().fit_mle(bias_correction=True),
    "uncorrelated": lambda x: x.model(cost=None).fit_gmm(uncorrelated=True),
    "centre_clusters": lambda x: x.model().fit_gmm(centre_clusters=True),
    "count_effects": lambda x: x.model().fit_gmm(count_effects=True),
    "bootstrap_series": lambda x: x.model(cost=None).fit_gmm().bootstrap(by="series"),
}

# For each pair that is refused, a call that uses both features.
WITH_BOTH = {
    ("conduct", "no_markups"): lambda x: x.model(conduct=True, markup_scale=0),
    ("log_price", "income"): lambda x: x.model(demand=IN_LOGS, agents=x.agents, income="income"),
    ("expenditure", "output"): lambda x: x.model(
        demand=IN_LOGS, expenditure=True, cost="1 + w + shares"
    ),
    ("surplus", "unit_log_price"): lambda x: x.model(demand=IN_LOGS).fit_gmm().consumer_surplus(),
    ("correlated", "under_two_random_terms"): lambda x: x.model(random="0 + x", correlated=True),
    ("lognormal_price", "common_price_coefficient"): lambda x: x.model(
        random="0 + x", lognormal_price=True
    ),
    ("rule", "agent_nodes"): lambda x: x.model(random="0 + x", agents=x.agents, integration=3),
    ("importance", "agent_nodes"): lambda x: x.model(
        random="0 + x", agents=x.agents, integration=importance()
    ),
    ("product_demographics", "price_demographic"): lambda x: x.model(
        agents=x.agents, demographics={"prices": "distance"}
    ),
    ("own_residuals", "absorb"): lambda x: own_residuals(x.model(absorb="firm_ids")),
    ("own_residuals", "persistence"): lambda x: own_residuals(x.model(), persistence=True),
    ("own_residuals", "student"): lambda x: own_residuals(x.model(), shocks="student"),
    ("own_residuals", "variance"): lambda x: own_residuals(x.model(), variance="x"),
    ("uncorrelated", "no_supply"): lambda x: x.model().fit_gmm(uncorrelated=True, supply=False),
    ("uncorrelated", "exogenous_prices"): lambda x: x.model().fit_gmm(
        uncorrelated=True, exogenous_prices=True
    ),
    ("optimal_from_fit", "exogenous_prices"): lambda x: x.model().fit_gmm(
        optimal_instruments=x.gmm, exogenous_prices=True
    ),
    ("optimal_instruments", "exogenous_nests"): lambda x: x.model(nests="segment").fit_gmm(
        optimal_instruments=True, exogenous_prices=True
    ),
    ("weights", "initial_update"): lambda x: x.model().fit_gmm(weights=x.gmm, initial_update=True),
    ("optimal_from_fit", "weights"): lambda x: x.model().fit_gmm(
        optimal_instruments=x.gmm, weights=x.gmm
    ),
    ("optimal_from_fit", "initial_update"): lambda x: x.model().fit_gmm(
        optimal_instruments=x.gmm, initial_update=True
    ),
    ("bootstrap", "borrowed"): lambda x: x.model().fit_gmm(weights=x.gmm).bootstrap(),
    ("bootstrap", "micro"): lambda x: x.fit(**x.with_survey).bootstrap(),
    ("bootstrap_markets", "persistence"): lambda x: (
        x.model().fit_mle(starts=1, persistence=True).bootstrap(by="market")
    ),
    ("vuong", "micro"): lambda x: blpmle.compare(
        x.fit(**x.with_survey), x.fit(**x.with_survey, cost="1 + x + I(w**2)")
    ),
    ("profile", "bias_correction"): lambda x: x.fit(absorb="firm_ids").lr_test({"alpha": 1}),
    ("entrants", "product_demographics"): lambda x: x.fit(
        agents=x.agents, demographics={"1": "distance"}
    ).counterfactual(add=x.products[:1]),
}


def assert_refused(call, examples, refusal):
    with pytest.raises(blpmle.InputError) as caught:
        call(examples)
    assert str(caught.value) == refusal.reason


@pytest.mark.parametrize(
    "refusal", [x for x in REFUSALS if isinstance(x, Needs)], ids=lambda refusal: refusal.feature
)
def test_a_feature_is_refused_without_what_it_needs(refusal, examples):
    assert_refused(WITHOUT_WHAT_IS_NEEDED[refusal.feature], examples, refusal)


@pytest.mark.parametrize(
    ("refusal", "other"),
    [
        pytest.param(refusal, other, id=f"{refusal.feature}+{other}")
        for refusal in REFUSALS
        if isinstance(refusal, Excludes)
        for other in refusal.others
    ],
)
def test_a_refused_pair_raises_its_reason(refusal, other, examples):
    assert_refused(WITH_BOTH[refusal.feature, other], examples, refusal)


# The allowed pairs.

# The table's features of a model that tests/economies.py simulates, and those of the shocks.
SIMULATED = [
    *("micro", "output", "conduct", "subnests", "nests", "rho_by_nest", "absorb", "log_costs"),
    *("demographics", "income", "correlated", "product_demographics", "lognormal_price"),
    *("clustered", "markup_scale", "log_price", "expenditure", "second_choices"),
]
SIMULATED_SHOCKS = ["persistence", "student", "variance"]
NAME_IN_ECONOMIES = {
    "product_demographics": "distance",
    "lognormal_price": "lognormal",
    "clustered": "clusters",
}
# Those that only restate a simulated model, which `restated` does.
RESTATED = ["ownership", "importance", "cost_instruments", "cost_effects"]
# Those that are an argument of one estimator. FIRST_FIT stands for a plain fit of the same model.
FIRST_FIT = object()
FIT_OPTIONS = {
    "mle": {
        "bias_correction": {"bias_correction": True},
        "own_residuals": {"likelihood": OwnResiduals},
    },
    "gmm": {
        "uncorrelated": {"uncorrelated": True},
        "no_supply": {"supply": False},
        "exogenous_prices": {"exogenous_prices": True},
        "optimal_instruments": {"optimal_instruments": True},
        "optimal_from_fit": {"optimal_instruments": FIRST_FIT},
        "weights": {"weights": FIRST_FIT},
        "initial_update": {"initial_update": True},
        "count_effects": {"count_effects": True},
        "centre_clusters": {"centre_clusters": True},
    },
}
MIXED = {
    "mle": [*SIMULATED, *RESTATED, *SIMULATED_SHOCKS, *FIT_OPTIONS["mle"]],
    "gmm": [*SIMULATED, *RESTATED, *FIT_OPTIONS["gmm"]],
}
NOT_MIXED = [
    # The mixes have these without asking for them.
    *("cost", "random", "agents", "rule", "agent_nodes", "fit_mle", "borrowed"),
    # These only name what is refused.
    *("price_demographic", "exogenous_nests", "common_price_coefficient", "under_two_random_terms"),
    *("no_markups", "unit_log_price", "first_choice_survey"),
    # These are uses of a fit, which have tests of their own.
    *("bootstrap", "bootstrap_markets", "bootstrap_series", "vuong", "profile", "entrants"),
    "surplus",
]


def mixes_for(estimator):
    return covering_mixes(MIXED[estimator], FEATURES_IN_A_MIX)


CASES = [(estimator, mix) for estimator in MIXED for mix in mixes_for(estimator)]


def test_every_feature_of_the_table_has_a_place_in_these_tests():
    tested = {*MIXED["mle"], *MIXED["gmm"], *NOT_MIXED}
    assert tested == {feature.name for feature in FEATURES} | {"second_choices"}


def restated(statement, mix):
    tables = dict(statement.tables)
    options = dict(statement.options)
    if "ownership" in mix:
        firms = tables["products"].groupby("market_ids")["firm_ids"]
        options["ownership"] = {t: np.equal.outer(x.values, x.values) for t, x in firms}
    if "importance" in mix:
        options["integration"] = importance(32)
        if "agents" in tables:
            tables["agents"] = tables["agents"].filter(regex="^(?!nodes)")
    if "cost_instruments" in mix:
        options["instruments"] = INSTRUMENTS
    if "cost_effects" in mix:
        options["absorb"] = {"demand": "firm_ids", "cost": "firm_ids + segment"}
    return replace(statement, tables=tables, options=options)


def statement_of(mix, seed):
    simulated = [name for name in SIMULATED + SIMULATED_SHOCKS if name in with_implied(mix)]
    return restated(economy([NAME_IN_ECONOMIES.get(x, x) for x in simulated], seed), mix)


def fit_of(statement, estimator, mix):
    fit = getattr(statement.model(), f"fit_{estimator}")
    # Estimated from so few rows, the tastes for price would often make some consumers like it high.
    fixed = statement.start.filter(like="prices")
    start = statement.start.drop(fixed.index)
    common = {"progress": False} | statement.fit_options[estimator]
    search = {"start": start, "starts": 1, "fixed": fixed}

    options = {}
    for name in mix:
        options |= FIT_OPTIONS[estimator].get(name, {})
    for name, value in options.items():
        if value is FIRST_FIT:
            options[name] = fit(**common, **search, steps=1)
    if "optimal_from_fit" in mix:
        search = {}
    return fit(**common | search | options)


@pytest.mark.parametrize(
    ("estimator", "mix"), CASES, ids=["+".join([name, *mix]) for name, mix in CASES]
)
def test_an_allowed_mix_can_be_fitted_saved_and_used(estimator, mix, tmp_path):
    """Under each estimator, every pair of features that the table allows is in some mix."""
    statement = statement_of(mix, seed=CASES.index((estimator, mix)))
    fit = fit_of(statement, estimator, mix)
    assert fit.converged
    assert fit.std_errors["alpha"] > 0
    assert_can_be_saved_and_used(fit, statement.tables["products"], tmp_path / "a.fit")


@pytest.mark.parametrize("seed", range(10))
def test_a_random_mix_of_options(seed, tmp_path):
    rng = np.random.default_rng(seed)
    nested, correlated, lasting, heavy, logs, clustered = rng.random(6) < 0.5
    effects = [None, "firm_ids", "market_ids", "product_ids + market_ids"][seed % 4]
    truth = {"rho": 0.4} if nested else {}
    truth |= {"sigma[prices]": 0.1, "sigma[prices, x]": 0.1} if correlated else {}
    truth |= {"ar[xi]": 0.6, "ar[u]": -0.3} if lasting else {}
    truth |= {"df": 5} if heavy else {}
    table = blpmle.simulate(30, 4, parameters=truth, log_costs=logs, effects=effects, seed=seed)
    table = table.sample(frac=1, random_state=seed)
    model = blpmle.Model(
        table,
        "x + prices",
        "x + w",
        "0 + x" + " + prices" * int(correlated),
        log_costs=logs,
        correlated=correlated,
        nests="nesting_ids" if nested else None,
        absorb=effects,
        integration=5,
    )
    law = {"persistence": lasting, "shocks": "student" if heavy else "normal"}
    # Estimated from so few rows, these would often make some consumers like high prices.
    fixed = {name: value for name, value in truth.items() if "prices" in name}
    mle = model.fit_mle(starts=1, fixed=fixed, cluster="series" if clustered else None, **law)
    gmm = model.fit_gmm(mle.estimates, 1, fixed=fixed, optimal_instruments=bool(seed % 2))
    for fit in (mle, gmm):
        assert fit.converged
        gaps = (fit.estimates - pd.Series(table.attrs["parameters"])) / fit.std_errors
        assert abs(gaps["alpha"]) < 4
        fit.save(tmp_path / "a.fit")
        loaded = blpmle.load(tmp_path / "a.fit")
        assert str(loaded) == str(fit)
        assert "Equilibrium" in str(loaded.diagnose(more_draws=False))
    still = blpmle.load(tmp_path / "a.fit").counterfactual(characteristics={"x": table["x"] + 1e-9})
    assert_allclose(still.prices, table["prices"], atol=1e-6)
    assert mle.counterfactual(tax=0.1).table().loc["tax_revenue", "lower"] > 0
