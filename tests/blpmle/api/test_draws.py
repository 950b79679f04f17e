"""The importance sampler, and the error that any draws leave in an estimate."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import blpmle
from blpmle import InputError, limits
from blpmle.cli import main
from blpmle.draws import population
from blpmle.estimation import sampler
from blpmle.estimation.sampler import tilted_at
from blpmle.integration import gauss_hermite, importance

MARKETS, TYPES = 12, 200
INCOME = {"demand": "1 + x", "income": "income"}
TRUTH = {"alpha": 3.0, "sigma[x]": 1.5, "beta[Intercept]": -3.0, "beta[x]": 2.0}
TRUTH |= {"gamma[Intercept]": 1.0, "gamma[x]": 1.0, "gamma[w]": 1.0}


def said(fit, phrase):
    return any(phrase in warning for warning in fit.warnings)


def gaps(fit, exact):
    return ((fit.estimates - exact.estimates) / exact.std_errors).abs()


def root_mean_square(rows):
    return np.sqrt((pd.DataFrame(rows) ** 2).mean())


@pytest.fixture(scope="module")
def people():
    normal = special.ndtri((np.arange(TYPES) + 0.5) / TYPES)
    frames = (
        pd.DataFrame({"market_ids": t + 1, "income": np.exp(0.6 * normal + t / 20)})
        for t in range(MARKETS)
    )
    return pd.concat(frames, ignore_index=True).assign(weights=1 / TYPES)


@pytest.fixture(scope="module")
def unequal(build, people):
    """Markets where few but the rich buy, and their fit with every type at every node."""
    table = blpmle.simulate(MARKETS, firms=4, seed=3)
    shocks = np.random.default_rng(3).normal(0, [0.4, 0.2], (len(table), 2))
    shocks = pd.DataFrame(shocks, columns=["xi", "u"])
    solved = build(table, agents=people, integration=9, **INCOME).equilibrium(TRUTH, shocks)
    table = table.assign(prices=solved["prices"], shares=solved["shares"])
    return table, build(table, agents=people, integration=9, **INCOME).fit_mle(TRUTH, 1)


@pytest.fixture(scope="module")
def sampled(build, people, unequal):
    def make(size=256, seed=0, agents=people, **options):
        rule = importance(size, seed)
        return build(unequal[0], agents=agents, integration=rule, **INCOME | options)

    return make


@pytest.fixture(scope="module")
def drawn(sampled):
    return sampled().fit_mle(starts=1)


def test_where_income_matters_the_fit_is_that_of_exact_quadrature(sampled, unequal):
    exact, drawn = unequal[1], sampled(1024).fit_mle(starts=1)
    assert gaps(drawn, exact).max() < 0.2
    assert np.allclose(drawn.std_errors, exact.std_errors, rtol=0.1)
    assert drawn.warnings == []
    assert "sim. error" not in str(drawn)
    mergers = [fit.merger({2: 1}).mean_price_effects()["estimate"] for fit in (drawn, exact)]
    assert np.allclose(*mergers, rtol=0.05)
    assert np.allclose(drawn.consumer_surplus(), exact.consumer_surplus(), rtol=0.05)


@pytest.mark.parametrize("method", ["fit_mle", "fit_gmm"])
@pytest.mark.parametrize(
    ("truth", "options"),
    [({"sigma[x]": 4.0, "beta[Intercept]": -6.0}, {}), ({"rho": 0.4}, {"nests": "nesting_ids"})],
    ids=["few buy, for their tastes", "nests"],
)
def test_where_tastes_matter_it_is_too(build, method, truth, options):
    table = blpmle.simulate(20, firms=4, parameters=truth, seed=2)
    exact, *fits = (
        getattr(build(table, integration=rule, **options), method)(starts=1)
        for rule in (60, *(importance(128, seed) for seed in range(5)))
    )
    assert root_mean_square([gaps(fit, exact) for fit in fits]).max() < 0.2
    assert not any(said(fit, "depend on") for fit in fits)


def ages_in(table, types):
    ages = pd.DataFrame({"age": np.linspace(-1, 1, types), "weights": 1 / types})
    agents = ages.merge(table[["market_ids"]].drop_duplicates(), how="cross")
    return {"agents": agents, "demographics": {"x": "age"}}


@pytest.mark.parametrize("method", ["fit_mle", "fit_gmm"])
@pytest.mark.parametrize("types", [5, 24])
def test_a_few_draws_for_each_type_leave_no_bias(build, method, types):
    table = blpmle.simulate(100, seed=4)
    models = (build(table, **ages_in(table, types), integration=x) for x in (12, importance(128)))
    held = {"fixed": {"pi[x, age]": 1.0}, "starts": 1}
    exact, fit = (getattr(model, method)(**held) for model in models)
    assert gaps(fit, exact).max() < 0.25


def test_a_bias_that_every_seed_shares_is_in_the_simulation_error(build):
    table = blpmle.simulate(300, seed=4)
    exact = build(table, integration=30).fit_mle(starts=1)
    fits = [build(table, integration=importance(32, seed)).fit_mle(starts=1) for seed in range(4)]
    errors = pd.Series([fit.estimates["sigma[x]"] - exact.estimates["sigma[x]"] for fit in fits])
    assert abs(errors.mean()) > 2 * errors.std()  # so the spread over seeds cannot show it
    reported = pd.Series([fit.simulation_errors["sigma[x]"] for fit in fits])
    assert (reported / errors.abs()).between(0.7, 2).all()


@pytest.mark.parametrize("method", ["fit_mle", "fit_gmm"])
def test_any_start_leads_to_the_same_draws(sampled, method):
    starts = [None, {"alpha": 0.2, "sigma[x]": 0.1}, {"alpha": 40.0, "sigma[x]": 8.0}]
    first, *others = (getattr(sampled(), method)(start, 1) for start in starts)
    for other in others:
        assert gaps(other, first).max() < 1e-3


def test_a_fit_that_ends_far_from_its_tilt_is_repeated(sampled, drawn, monkeypatch):
    monkeypatch.setattr(sampler, "_pilot_estimate", lambda *_: np.array([40.0, 8.0]))
    fit = sampled().fit_mle(starts=1)
    assert np.allclose(fit._spec.population.theta, fit.estimates[:2], rtol=0.5)
    assert gaps(fit, drawn).max() < 0.2


def test_the_draws_do_not_depend_on_labels_order_or_units(build, drawn, unequal, people):
    def relabelled(table):
        return table.assign(market_ids="m" + (50 - table["market_ids"]).astype(str))

    table = relabelled(unequal[0]).sample(frac=1, random_state=0)
    table = table.assign(firm_ids=4 - table["firm_ids"], prices=100 * table["prices"])
    model = build(table, agents=relabelled(people), integration=importance(), **INCOME)
    elasticities = model.fit_mle(starts=1).own_elasticities().sort_index()
    assert np.allclose(elasticities, drawn.own_elasticities(), rtol=1e-5)


def test_rounding_does_not_reorder_types_that_matter_equally(build, table):
    spec = build(**ages_in(table, 300), integration=importance())._specification
    exact, nudged = (tilted_at(spec, np.array([1.0, 2.0, pi])).sample for pi in (0.0, -1e-13))
    assert all(map(np.allclose, exact.nodes, nudged.nodes))


def test_the_draws_count_towards_the_limit_on_micro_moments(build, table, monkeypatch):
    micro = pd.DataFrame({"mean": ["age"], "given": "inside", "value": 0.1, "observations": 900})
    options = ages_in(table, 10) | {"micro": micro}
    cells_per_draw = 20 * int(table.groupby("market_ids").size().max())
    monkeypatch.setattr(limits, "MAX_MICRO_CELLS", 300 * cells_per_draw)
    with pytest.raises(InputError, match="fewer agents or draws"):
        build(**options, integration=importance(512))
    model = build(**options, integration=importance(None))
    assert model._specification.population.largest_size == 256
    assert "limits on size" in str(model.fit_mle(starts=1).diagnose())


def test_demographics_are_drawn_with_their_weights(build, table):
    ages = pd.DataFrame({"age": np.linspace(-1, 2, 30), "weights": np.linspace(3, 0, 30)})
    agents = ages.merge(table[["market_ids"]].drop_duplicates(), how="cross")
    shift = {"demographics": {"x": "age"}}
    held = {"fixed": {"pi[x, age]": 1.0}, "starts": 1}
    exact = build(agents=agents.eval("weights = weights / 45"), integration=9, **shift)
    fit = build(agents=agents, integration=importance(), **shift).fit_mle(**held)
    assert gaps(fit, exact.fit_mle(**held)).max() < 0.2


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(4, 100), st.integers(0, 10**6), st.floats(0.1, 30), st.floats(0, 8))
def test_draws_are_mirrored_fresh_and_of_bounded_weight(sampled, pairs, seed, alpha, sigma):
    spec = sampled(2 * pairs, seed)._specification
    sample = tilted_at(spec, np.array([alpha, sigma])).sample
    for (incomes, tastes), weights in zip(sample.nodes, sample.weights, strict=True):
        assert len(weights) == 2 * pairs
        assert weights.sum() == pytest.approx(1)
        assert np.array_equal(tastes[:pairs], -tastes[pairs:])
        assert np.array_equal(incomes[:pairs], incomes[pairs:])
        assert np.array_equal(weights[:pairs], weights[pairs:])
        assert 0 < weights.min() <= weights.max() < 100 / len(weights)
    assert len({nodes[1, 0] for nodes in sample.nodes}) == MARKETS


def test_calibration_takes_out_most_of_the_error_in_mean_utilities(sampled, monkeypatch):
    """With income alone, enough draws are the population itself."""

    def shocks(size):
        return sampled(size, random=None).fit_gmm(fixed={"alpha": 3.0}, steps=1).residuals()["xi"]

    exact, calibrated = shocks(2 * TYPES), shocks(32)
    monkeypatch.setattr(population, "MOST_CALIBRATION", 1.0)
    assert (calibrated - exact).std() < (shocks(32) - exact).std() / 5


def test_the_seed_sets_the_fit_and_the_order_of_the_agents_does_not(drawn, sampled, people):
    shuffled = people.sample(frac=1, random_state=0)
    assert sampled(agents=shuffled).fit_mle(starts=1).estimates.equals(drawn.estimates)
    assert not sampled(seed=1).fit_mle(starts=1).estimates.equals(drawn.estimates)


@pytest.mark.parametrize(("method", "size"), [("fit_mle", 64), ("fit_gmm", 64), ("fit_mle", 16)])
def test_the_error_is_the_typical_distance_to_the_exact_fit(
    build, people, unequal, sampled, method, size
):
    exact = getattr(build(unequal[0], agents=people, integration=9, **INCOME), method)(TRUTH, 1)
    fits = [getattr(sampled(size, seed), method)(TRUTH, 1) for seed in range(12)]
    distance = root_mean_square([fit.estimates - exact.estimates for fit in fits])
    ratios = pd.DataFrame([fit.simulation_errors for fit in fits]).median() / distance
    assert ratios.between(0.5, 2).all(), ratios


@pytest.mark.filterwarnings("ignore::blpmle.BLPWarning")
def test_so_it_is_for_a_sigma_that_other_draws_would_take_from_zero(sampled):
    """The truth has no taste for w, and some seeds find a little."""
    start = TRUTH | {"sigma[w]": 0.3}
    fits = [sampled(64, seed, random="0 + x + w").fit_mle(start, 1) for seed in range(20)]
    estimates = pd.DataFrame([fit.estimates for fit in fits])
    assert 0 < (estimates["sigma[w]"] == 0).sum() < len(fits)
    ratios = pd.DataFrame([fit.simulation_errors for fit in fits]).median() / estimates.std()
    assert ratios.between(0.5, 2).all(), ratios


@pytest.mark.parametrize(("size", "first"), [(64, 64), (256, 128), (302, 150), (1024, 256)])
def test_the_first_estimate_has_more_draws_in_a_larger_fit(sampled, monkeypatch, size, first):
    sizes = []
    monkeypatch.setattr(sampler, "tilted_at", lambda *x: sizes.append(x[2]) or tilted_at(*x))
    sampled(size).fit_mle(starts=1)
    assert set(sizes[:-1]) == {first}
    assert sizes[-1] == size


def test_too_few_draws_are_shown_and_pointed_out(sampled):
    fit = sampled(8).fit_mle(TRUTH, 1)
    assert said(fit, "other samples of 8 consumers a market")
    assert said(fit, "size=None")
    assert "sim. error" in str(fit)
    assert f"[${fit.simulation_errors['alpha']:.3f}$]" in fit.to_latex()


def test_without_a_size_the_draws_grow_or_say_why_they_stopped(sampled, monkeypatch):
    monkeypatch.setattr(sampler, "FIRST_SIZE", 8)
    fit = sampled(None).fit_mle(TRUTH, 1)
    assert (fit.simulation_errors < fit.std_errors / 4).all()
    assert len(fit._spec.sample.weights[0]) > 8
    assert fit.warnings == []
    monkeypatch.setattr(population, "LAST_SIZE", 8)
    assert said(sampled(None).fit_mle(TRUTH, 1), "stopped growing at their limit of 8")


def test_a_saved_fit_keeps_its_draws_its_errors_and_its_population(drawn, tmp_path):
    drawn.save(tmp_path / "drawn.fit")
    loaded = blpmle.load(tmp_path / "drawn.fit")
    assert loaded.simulation_errors.equals(drawn.simulation_errors)
    assert loaded.merger({2: 1}).prices.equals(drawn.merger({2: 1}).prices)
    assert loaded.model.fit_mle(starts=1).estimates.equals(drawn.estimates)
    assert str(loaded) == str(drawn)


def test_what_refits_works_on_the_fits_own_draws(drawn):
    assert drawn.lr_test({"alpha": drawn.estimates["alpha"]}).statistic < 1e-6
    assert drawn.bootstrap(3).failed == 0
    assert "1,024 nodes for 256" in str(drawn.diagnose())
    assert drawn.model.fit_gmm(optimal_instruments=drawn).converged
    solved = drawn.model.equilibrium(drawn.estimates, drawn.residuals())
    assert np.allclose(solved["prices"], drawn._spec.sample.prices, rtol=0.01)


def test_under_a_rule_the_error_is_the_distance_to_a_finer_one(build):
    coarse, fine = (build(integration=points).fit_mle(starts=1) for points in (5, 40))
    distance = (coarse.estimates - fine.estimates).abs()
    names = ["alpha", "sigma[x]", "beta[x]"]
    assert np.allclose(coarse.simulation_errors[names], distance[names], rtol=0.3)
    assert (fine.simulation_errors < 1e-6).all()


def test_with_nothing_to_integrate_it_is_zero(build):
    assert (build(random=None).fit_mle().simulation_errors == 0).all()


def test_a_users_draws_are_checked_and_their_copies_are_one_draw(build, unequal, people):
    few = people.groupby("market_ids").sample(20, random_state=0).assign(weights=1 / 20)
    few["nodes0"] = np.tile(gauss_hermite(1, 2).nodes[:, 0], len(few) // 2)
    copied = pd.concat([few, few]).assign(weights=1 / 40)
    once, twice = (build(unequal[0], agents=x, **INCOME).fit_mle(TRUTH, 1) for x in (few, copied))
    assert said(once, "The estimates depend on")
    assert np.allclose(once.simulation_errors, twice.simulation_errors, rtol=0.05, equal_nan=True)
    assert not said(unequal[1], "The estimates depend on")  # its agents are a fine grid


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x.assign(nodes0=0.0), "without nodes"),
        (lambda x: x[x["market_ids"] != 3], "market 3"),
        (lambda x: x.assign(weights=x["weights"].mask(x.index == 5, -1)), "negative"),
        (lambda x: x.assign(weights=x["weights"] * (x["market_ids"] != 2)), "weight of zero"),
    ],
)
def test_a_bad_population_is_refused(sampled, people, spoil, message):
    with pytest.raises(InputError, match=message):
        sampled(agents=spoil(people))


@pytest.mark.parametrize("size", [255, 0, -2, 2, 10**9, 256.5, "many", True])
def test_a_bad_size_is_refused(size):
    with pytest.raises(InputError, match="size"):
        importance(size)


def test_the_command_line_draws_the_same(drawn, unequal, people, tmp_path, capsys):
    unequal[0].to_csv(cars := tmp_path / "cars.csv", index=False)
    people.to_csv(agents := tmp_path / "people.csv", index=False)
    formulas = ["--demand", "1 + x", "--random", "0 + x", "--cost", "1 + x + w"]
    flags = ["--agents", str(agents), "--income", "income", "--importance", "256", "--starts", "1"]
    assert main(["fit", str(cars), *formulas, *flags, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["simulation_errors"] == pytest.approx(drawn.simulation_errors.to_dict(), 1e-3)
