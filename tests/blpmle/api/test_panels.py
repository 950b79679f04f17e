"""Absorbed effects, persistent and heavy-tailed shocks, clusters, the bootstrap and `compare`."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import blpmle
import peers
from blpmle import InputError
from blpmle.core.layout import Effects

PERSISTENT_AND_HEAVY = {"ar[xi]": 0.7, "ar[u]": 0.4, "df": 3.5}
THETA = ["alpha", "sigma[x]"]


@pytest.fixture(scope="module")
def panel():
    table = blpmle.simulate(30, 4, parameters=PERSISTENT_AND_HEAVY, effects="firm_ids", seed=3)
    return table.sample(frac=1, random_state=0).assign(half=lambda t: t["market_ids"] % 2)


@pytest.fixture(scope="module")
def full(build, panel):
    return build(panel, absorb="firm_ids").fit_mle(persistence=True, shocks="student")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 300), min_size=1, max_size=3), st.integers(0, 99))
def test_absorbing_is_least_squares_on_dummies(sizes, seed):
    rng = np.random.default_rng(seed)
    effects, values = Effects([rng.integers(n, size=350) for n in sizes]), rng.normal(size=(350, 2))
    dummies = effects.dummies.toarray()
    solution, _, rank, _ = np.linalg.lstsq(dummies, values, rcond=1e-9)
    assert_allclose(effects.absorb(values), values - dummies @ solution, atol=1e-6)
    assert effects.count == rank


@pytest.mark.parametrize(
    "distribution", [{}, {"persistence": True}, {"persistence": True, "shocks": "student"}]
)
@pytest.mark.parametrize(
    ("demand", "cost"),
    [("firm_ids + market_ids",) * 2, ("firm_ids:half", "product_ids"), ("firm_ids", None)],
)
def test_uncorrected_effects_equal_dummies(build, panel, demand, cost, distribution):
    def dummies(text):
        return "".join(
            f" + C({term.replace(':', '):C(')})" for term in (text or "").split(" + ") if term
        )

    fit = build(panel, absorb={"demand": demand, "cost": cost}).fit_mle(
        bias_correction=False, **distribution
    )
    formulas = {"demand": "1 + x + prices" + dummies(demand), "cost": "1 + x + w" + dummies(cost)}
    other, names = (
        build(panel, **formulas).fit_mle(fit.estimates, 1, **distribution),
        fit.estimates.index,
    )
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(other.log_likelihood, abs=1e-6)
    assert_allclose(fit.estimates, other.estimates[names], rtol=1e-4)
    assert_allclose(fit.std_errors, other.std_errors[names], rtol=1e-3)


@pytest.mark.parametrize("absorb", [None, "firm_ids + market_ids"])
@pytest.mark.parametrize("shocks", ["normal", "student"])
@pytest.mark.parametrize("persistence", [False, True])
def test_each_log_likelihood_equals_one_from_pyblp_and_scipy(
    build, panel, persistence, shocks, absorb
):
    fit = build(panel, absorb=absorb).fit_mle(
        persistence=persistence, shocks=shocks, bias_correction=False
    )
    theirs, theta, ours = peers.at(fit, panel), fit.estimates, fit.residuals().to_numpy()
    delta = theirs.delta[:, 0] + theta["alpha"] * panel["prices"] - theta["beta[x]"] * panel["x"]
    costs = (
        theirs.compute_costs()[:, 0]
        - theta["gamma[x]"] * panel["x"]
        - theta["gamma[w]"] * panel["w"]
    )
    groups = (
        pd.get_dummies(panel[absorb.split(" + ")].astype(str))
        if absorb
        else np.ones((len(panel), 1))
    )
    left, groups = np.c_[delta, costs] - ours, np.asarray(groups, float)
    assert_allclose(groups @ np.linalg.lstsq(groups, left)[0], left, atol=1e-8)

    def loss(root):
        factor = np.array([[root[0], 0], root[1:]])
        ar = [theta.get("ar[xi]", 0.0), theta.get("ar[u]", 0.0)]
        return -peers.shock_density(panel, ours, ar, theta.get("df"), factor @ factor.T)

    best = optimize.minimize(loss, [0.35, 0.1, 0.25], method="SLSQP", options={"ftol": 1e-10})
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(
        -best.fun - peers.log_jacobian(theirs, panel), abs=1e-6
    )


def test_the_distributions_errors_are_the_profiles_curvature(build, panel):
    options = {"persistence": True, "shocks": "student", "starts": 1}
    fit = build(panel).fit_mle(**options)
    for name in ("alpha", "ar[xi]", "df"):
        held = ({name: fit.estimates[name] + h * fit.std_errors[name]} for h in (-0.05, 0.05))
        ends = [
            build(panel).fit_mle(fit.estimates, fixed=x, **options).log_likelihood for x in held
        ]
        assert 2 * fit.log_likelihood - sum(ends) == pytest.approx(0.05**2, rel=0.01)


def test_all_three_recover_the_truth_in_any_row_order(build, panel, full, tmp_path):
    truth = pd.Series(panel.attrs["parameters"]).reindex(full.estimates.index)
    assert ((full.estimates - truth).abs() < 3 * full.std_errors).all()
    (note,) = full.warnings
    assert "1 of 256 implied marginal costs" in note  # a heavy tail makes one negative
    again = build(panel.sort_index(), demand="0 + x + prices", absorb="C(firm_ids)")
    assert_allclose(
        again.fit_mle(persistence=True, shocks="student").estimates, full.estimates, rtol=1e-4
    )
    full.save(tmp_path / "a.fit")
    loaded = blpmle.load(tmp_path / "a.fit")
    assert str(loaded) == str(full)
    assert str(loaded.diagnose()) == str(full.diagnose())
    checks = full.diagnose(False)
    assert min(checks.normality["p_value"].min(), checks.serial_correlation["p_value"].min()) > 0.01
    assert_allclose(full.counterfactual(tax=1e-12).prices, panel["prices"], atol=1e-8)


def test_the_correction_removes_the_bias_of_small_markets(build):
    model = build(blpmle.simulate(400, 3, 2, effects="market_ids", seed=1), absorb="market_ids")
    plain, fit = model.fit_mle(bias_correction=False), model.fit_mle()
    truth = pd.Series([1.0, 2.0], THETA)
    assert ((plain.estimates - truth) / plain.std_errors).abs().max() > 4
    assert ((fit.estimates - truth) / fit.std_errors).abs().max() < 2.5
    assert any("Leave `bias_correction` on" in note for note in plain.warnings)
    assert fit.log_likelihood == plain.log_likelihood
    with pytest.raises(InputError, match="no maximum"):
        fit.profile_interval("alpha")


def test_corrected_errors_do_not_drop_when_a_sigma_reaches_zero(build):
    table = blpmle.simulate(
        100, 3, 2, parameters={"sigma[prices]": 0.2}, effects="market_ids", seed=1
    )
    model = build(table, random="0 + x + prices", absorb="market_ids")
    fit, known = (model.fit_mle(starts=1, fixed=x) for x in (None, {"sigma[prices]": 0}))
    assert fit.on_boundary == ["sigma[prices]"]
    assert_allclose(fit.estimates, known.estimates, rtol=1e-3)
    assert fit.std_errors["alpha"] > 1.3 * known.std_errors["alpha"]


def test_the_correction_removes_the_bias_in_persistence(build):
    table = blpmle.simulate(9, 40, parameters={"ar[xi]": 0.5, "ar[u]": 0.5}, effects="product_ids")
    model, names = build(table, random=None, absorb="product_ids"), ["ar[xi]", "ar[u]"]
    plain, fit = (model.fit_mle(persistence=True, bias_correction=on) for on in (False, True))
    assert (plain.estimates[names] < 0.5 - 3 * plain.std_errors[names]).all()
    assert ((fit.estimates[names] - 0.5).abs() < 2.5 * fit.std_errors[names]).all()


def test_a_distribution_with_no_maximum_gives_a_failed_fit(build, monkeypatch):
    monkeypatch.setattr("blpmle.core.distributions.concentration.MAX_ITERATIONS", 1)
    fit = build(random=None).fit_mle(starts=1, shocks="student")
    assert not fit.converged
    assert np.isnan(fit.estimates["df"])
    assert "The fit failed" in str(fit)


def test_the_correction_gives_up_after_a_few_failures(build, panel, monkeypatch):
    calls = []

    def never(*arguments, **options):
        calls.append(1)
        raise np.linalg.LinAlgError

    monkeypatch.setattr("blpmle.core.distributions.restricted.Restriction.solve", never)
    fit = build(panel, absorb="firm_ids").fit_mle(starts=12)
    assert not fit.converged
    assert "the bias correction" in fit.warnings[0]
    assert len(calls) == 8  # four failures, each from a warm start and a cold one


def test_gmm_counts_the_degrees_of_freedom_of_many_effects(build, panel):
    model, rows = build(panel, absorb="market_ids"), len(panel)
    counted, bare = model.fit_gmm(), model.fit_gmm(count_effects=False)
    assert_allclose(counted.std_errors, bare.std_errors * np.sqrt(rows / (rows - 30)))
    within = (
        model.fit_gmm(cluster="market_ids", count_effects=on).std_errors for on in (True, False)
    )
    assert_allclose(*within)


def test_singletons_and_swallowed_terms_are_named(build, panel):
    table = panel.assign(size=panel["firm_ids"] ** 2, g=panel["firm_ids"].mask(panel.index == 7, 9))
    with pytest.warns(blpmle.BLPWarning) as caught:
        model = build(table, demand="1 + x + size + prices", absorb={"demand": "g + firm_ids"})
    notes = " ".join(str(warning.message) for warning in caught)
    assert "fit exactly: row 7." in notes
    assert "swallow size" in notes
    assert "beta[size]" not in model.parameters


def test_clusters_of_any_column_and_the_bootstrap_agree_with_the_hessian(build):
    table = blpmle.simulate(80, 4, seed=5).assign(row=lambda t: t.index)
    model = build(table)
    fit = model.fit_mle()
    assert model.fit_mle(cluster="market_ids").std_errors.equals(
        model.fit_mle(std_errors="clustered").std_errors
    )
    assert_allclose(model.fit_mle(cluster="row").std_errors, fit.std_errors, rtol=0.2)
    assert_allclose(fit.bootstrap(60, progress=False).std_errors, fit.std_errors, rtol=0.35)


def test_clusters_and_the_bootstrap_by_series_see_persistence(build, capsys):
    table = blpmle.simulate(40, 12, parameters={"ar[xi]": 0.95, "ar[u]": 0.95}, seed=2)
    # With alpha known, the cost equation's constant is little more than a mean.
    fit, clustered = (
        build(table).fit_mle(fixed={"alpha": 1}, cluster=by) for by in (None, "series")
    )
    draws, name = fit.bootstrap(40, "series"), "gamma[Intercept]"
    assert "40/40" in capsys.readouterr().err
    assert min(clustered.std_errors[name], draws.std_errors[name]) > 1.2 * fit.std_errors[name]
    assert draws.std_errors[name] == pytest.approx(clustered.std_errors[name], rel=0.35)
    assert draws.draws.head(2).equals(fit.bootstrap(2, "series", progress=False).draws)


@pytest.mark.parametrize("method", ["fit_mle", "fit_gmm"])
def test_a_bootstrap_gives_each_copy_of_a_market_its_own_effect(build, method):
    fit = getattr(build(blpmle.simulate(40, seed=1), absorb="market_ids"), method)()
    draws = fit.bootstrap(20, progress=False)
    assert draws.failed <= 1
    assert draws.std_errors["alpha"] == pytest.approx(fit.std_errors["alpha"], rel=0.5)


def test_diagnostics_name_the_options(build, panel):
    report = " ".join(str(build(panel).fit_mle().diagnose(False)).split())
    assert "persistence=True" in report
    assert "firm_ids' to `absorb`" in report
    heavy = build(blpmle.simulate(30, parameters={"df": 4})).fit_mle()
    assert "shocks='student'" in str(heavy.diagnose(False))


def test_nested_fits_get_a_likelihood_ratio(build):
    panel = blpmle.simulate(30, 4, parameters=PERSISTENT_AND_HEAVY, seed=3)
    model = build(panel)
    plain, heavy, lasting = (
        model.fit_mle(**x) for x in ({}, {"shocks": "student"}, {"persistence": True})
    )
    test = blpmle.compare(plain, heavy)
    assert (test.test, test.df, test.preferred) == ("likelihood ratio", 1, "second")
    assert test.statistic == pytest.approx(2 * (heavy.log_likelihood - plain.log_likelihood))
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    test = blpmle.compare(lasting, plain)
    assert (test.df, test.p_value) == (2, pytest.approx(stats.chi2.sf(test.statistic, 2)))
    assert blpmle.compare(build(panel, absorb="firm_ids").fit_mle(), plain).df == 6
    assert blpmle.compare(model.fit_mle(fixed={"alpha": 1}), plain).df == 1
    assert "by series" in str(blpmle.compare(heavy, lasting))


def test_vuongs_test_finds_the_conduct(build):
    table = blpmle.simulate(60, 3, parameters={"beta[Intercept]": 1}, seed=1)
    true, cartel = build(table).fit_mle(), build(table.assign(firm_ids=1)).fit_mle()
    test = blpmle.compare(true, cartel)
    assert (test.test, test.df, test.preferred) == ("vuong", None, "first")
    assert blpmle.compare(cartel, true).statistic == pytest.approx(-test.statistic)

    def by_market(fit, data):
        shocks = fit.residuals().to_numpy()
        rows = stats.multivariate_normal(None, shocks.T @ shocks / len(shocks)).logpdf(shocks)
        results, markets = peers.at(fit, data), data.assign(density=rows).groupby("market_ids")
        return np.array([x["density"].sum() - peers.log_jacobian(results, x) for _, x in markets])

    gaps = by_market(true, table) - by_market(cartel, table.assign(firm_ids=1))
    assert test.statistic == pytest.approx(stats.ttest_1samp(gaps, 0).statistic, rel=1e-6)
    with pytest.raises(InputError, match="nothing to test"):
        blpmle.compare(true, true)
    with pytest.raises(InputError, match="not by GMM"):
        blpmle.compare(*2 * [build(table).fit_gmm()])


def test_twins_in_a_series_are_refused_with_a_way_out(build, panel):
    with pytest.raises(InputError, match="cumcount"):
        build(panel, series="firm_ids").fit_mle(persistence=True)
    table = panel.assign(twin=panel.groupby(["firm_ids", "market_ids"]).cumcount())
    assert build(table, series=["firm_ids", "twin"]).fit_mle(persistence=True).converged


@pytest.mark.parametrize(
    ("options", "fitting", "message"),
    [
        ({"absorb": "market_ids:product_ids"}, {}, "fit every row exactly"),
        ({"absorb": "firm_ids * half"}, {}, "cannot read"),
        ({"absorb": "town"}, {}, "no column 'town'"),
        ({"absorb": ["firm_ids"]}, {}, "must be text"),
        ({}, {"bias_correction": True}, "with `absorb`"),
        ({}, {"shocks": "t"}, "'normal' or 'student'"),
        ({}, {"persistence": "yes"}, "True or False"),
        ({}, {"persistence": True, "fixed": {"ar[u]": 1}}, "from -0.999 to 0.999"),
        ({"series": "x"}, {"persistence": True}, "products that recur"),
        ({"series": "spell", "absorb": "spell"}, {"persistence": True}, "too few to tell"),
    ],
)
def test_what_cannot_work_is_refused(build, panel, options, fitting, message):
    table = panel.assign(spell=100 * panel["product_ids"] + panel["market_ids"] // 3)
    with pytest.raises(InputError, match=message):
        build(table, **options).fit_mle(**fitting)
