"""Micro moments, against PyBLP, the normal density and a known truth."""

import json
import zipfile

import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import blpmle
from blpmle.cli import main
from peers import EXACT, TIGHT, F, instrumented

FORMULAS = "1 + x + prices", "1 + x + w", "0 + x"
SHIFTS = {"1": "rich", "x": "age"}
TRUTH = {"pi[Intercept, rich]": 1.0, "pi[x, age]": 0.8}
MOMENTS = [("age", "x > 0.5"), ("inside", "rich"), ("age * x", "inside and not rich")]
SIZE = 4_000


def people(table, count=30):
    rng, markets = np.random.default_rng(0), table["market_ids"].unique()
    half = pd.DataFrame({"market_ids": np.repeat(markets, count // 2)})
    half["age"], half["nodes0"] = rng.standard_normal((2, len(half)))
    half["rich"] = 1 * (rng.random(len(half)) < 0.4)
    both = pd.concat([half, half.assign(nodes0=-half["nodes0"])], ignore_index=True)
    return both.assign(weights=1 / count).sort_values("market_ids", kind="stable")


def economy(seed, markets=25):
    """Products in equilibrium, and the means of a survey that is drawn consumer by consumer."""
    table, rng = blpmle.simulate(markets, 3, 2, seed=seed), np.random.default_rng([seed, 1])
    truth = pd.Series(table.attrs["parameters"] | TRUTH).drop("sigma[prices]")
    shocks = pd.DataFrame(rng.normal(0, 0.3, (len(table), 2)), None, ["xi", "u"])
    model = blpmle.Model(table, *FORMULAS, agents := people(table), demographics=SHIFTS)
    table = table.assign(**model.equilibrium(truth, shocks)[["prices", "shares"]])
    inside = table.assign(xi=shocks["xi"], inside=1).merge(agents.reset_index(), on="market_ids")
    inside["odds"] = np.exp(inside.eval("-2 + rich + (3 + 2*nodes0 + 0.8*age) * x - prices + xi"))
    pairs = pd.concat([inside, agents.reset_index().assign(odds=1.0, x=0.0, inside=0)])
    chances = pairs["odds"] / pairs.groupby("index")["odds"].transform("sum")
    asked = pairs.iloc[rng.choice(len(pairs), SIZE, p=chances / chances.sum())]
    values = [
        asked.query("x > 0.5")["age"].mean(),
        asked.query("rich == 1")["inside"].mean(),
        asked.query("inside == 1 and rich == 0").eval("age * x").mean(),
    ]
    micro = pd.DataFrame(MOMENTS, columns=["mean", "given"]).assign(value=values, observations=SIZE)
    return instrumented(table), agents, micro, truth


@pytest.fixture(scope="module")
def data():
    return economy(0)


def model_of(data, **options):
    table, agents, micro, _ = data
    return blpmle.Model(
        table, *FORMULAS, agents, **{"demographics": SHIFTS, "micro": micro} | options
    )


@pytest.fixture(scope="module")
def likelihood(data):
    return model_of(data).fit_mle()


def by_pyblp(data, theta, **options):
    table, agents, micro, _ = data
    survey = pyblp.MicroDataset("all", SIZE, lambda t, p, a: np.ones((a.size, 1 + p.size)))

    def part(name, function):
        def values(t, p, a):
            (rich, age), (inside, x) = a.demographics.T[..., None], np.pad(p.X2.T, ((0, 0), (1, 0)))
            return function(rich, age, inside, x) + 0 * age * x

        return pyblp.MicroPart(name, survey, values)

    functions = [
        (lambda r, a, i, x: a * (x > 0.5), lambda r, a, i, x: x > 0.5),
        (lambda r, a, i, x: i * r, lambda r, a, i, x: r),
        (lambda r, a, i, x: a * x * (1 - r), lambda r, a, i, x: i * (1 - r)),
    ]
    ratio = lambda v: v[0] / v[1], lambda v: [1 / v[1], -v[0] / v[1] ** 2]
    moments = [
        pyblp.MicroMoment(f"m{k}", value, [part(f"n{k}", top), part(f"d{k}", bottom)], *ratio)
        for k, (value, (top, bottom)) in enumerate(zip(micro["value"], functions, strict=True))
    ]
    formulas = F(FORMULAS[0]), F("1 + x"), F(FORMULAS[1])
    return pyblp.Problem(formulas, table, F("0 + rich + age"), agents).solve(
        np.diag([0, theta["sigma[x]"]]),
        np.diag(theta[list(TRUTH)]),
        beta=[np.nan, np.nan, -theta["alpha"]],
        micro_moments=moments,
        iteration=EXACT,
        **options,
    )


def test_gmm_equals_pyblp(data):
    truth = data[3]
    fit = model_of(data).fit_gmm(truth, 1, initial_update=True, steps=1)
    theirs = by_pyblp(data, truth, method="1s", optimization=TIGHT, check_optimality="gradient")

    def ordered(sigma, pi, beta, gamma):
        return np.r_[abs(beta[2]), sigma[1, 1], np.diag(pi), beta[:2, 0], gamma[:, 0]]

    assert_allclose(
        fit.estimates, ordered(theirs.sigma, theirs.pi, theirs.beta, theirs.gamma), 1e-5
    )
    errors = ordered(theirs.sigma_se, theirs.pi_se, theirs.beta_se, theirs.gamma_se)
    assert_allclose(fit.std_errors, errors, rtol=1e-4)
    assert fit.objective == pytest.approx(theirs.objective.item(), rel=1e-6)
    assert fit.hansen_j.df == theirs.problem.MD + theirs.problem.MS + 3 - len(fit.estimates)


def test_the_likelihood_gains_the_normal_density_of_the_means(data, likelihood):
    theta = likelihood.estimates[:4]
    without = model_of(data, micro=None).fit_mle(fixed=theta)
    theirs = by_pyblp(data, theta, method="1s", optimization=pyblp.Optimization("return"))
    law = stats.multivariate_normal(theirs.micro_values.ravel(), theirs.micro_covariances)
    gain = likelihood.log_likelihood - without.log_likelihood
    assert gain == pytest.approx(law.logpdf(data[2]["value"]), abs=1e-4)
    assert_allclose(likelihood.micro["model"], law.mean, rtol=1e-8)
    assert_allclose(likelihood.micro["std_error"] ** 2, np.diag(law.cov), rtol=1e-7)
    assert "age given x > 0.5" in str(likelihood)


def test_errors_are_those_of_the_profile_and_shrink_with_the_survey(data, likelihood):
    name = "pi[x, age]"
    _, lower, upper = likelihood.profile_interval(name)
    assert (upper - lower) / 3.92 == pytest.approx(likelihood.std_errors[name], rel=0.03)
    without = model_of(data, micro=None).fit_mle(likelihood.estimates, 1)
    assert likelihood.std_errors[name] < without.std_errors[name] / 2
    clustered = likelihood.model.fit_mle(likelihood.estimates, 1, std_errors="clustered")
    assert clustered.std_errors[name] == pytest.approx(likelihood.std_errors[name], rel=0.2)
    with pytest.raises(blpmle.InputError, match="same `micro`"):
        blpmle.compare(likelihood, without)


def test_the_truth_is_recovered_and_sound_fits_pass():
    gaps, p_values = [], []
    for seed in range(1, 13):
        data = economy(seed)
        fit = model_of(data).fit_mle(data[3], 1)
        gaps.append(((fit.estimates - data[3]) / fit.std_errors)[["alpha", *TRUTH]])
        p_values.append(fit.agreement.at["moments", "p_value"])
        assert not any("misses its micro" in x for x in fit.warnings)
    assert 0.6 < np.sqrt(np.mean(np.square(gaps))) < 1.4
    assert np.nanmedian(p_values) > 0.15


def test_a_survey_that_the_model_cannot_match_is_named(data):
    wrong = data[2].assign(value=data[2]["value"] + [0.4, 0, -0.2])
    fit = model_of(data, micro=wrong).fit_mle(data[3], 1)
    assert any("misses its micro moments" in x for x in fit.warnings)


def test_nests_at_zero_take_the_general_route_to_the_same_fit(data, likelihood):
    model = model_of(data, nests="firm_ids")
    fit = model.fit_mle(likelihood.estimates, 1, fixed={"rho": 0})
    assert_allclose(fit.estimates.drop("rho"), likelihood.estimates, rtol=1e-4)
    assert_allclose(fit.std_errors.drop("rho"), likelihood.std_errors, rtol=1e-3)


def test_markets_and_surveys_set_the_sizes(data, likelihood):
    def errors(micro):
        fit = model_of(data, micro=micro).fit_mle(fixed=likelihood.estimates[:4])
        return fit.micro["std_error"].to_numpy()

    twice = data[2].iloc[[1, 1]].assign(market_ids=[1, "2; 3"])
    apart, together = errors(twice), errors(twice.assign(survey="one"))
    assert_allclose(together / apart, np.sqrt([3, 1.5]))
    assert_allclose(errors(twice.assign(observations=4 * SIZE)), apart / 2)


def test_it_works_with_the_other_options_and_once_saved(data, likelihood, tmp_path):
    table, agents, micro, truth = data
    drawn = blpmle.integration.importance(64)
    population = agents.drop(columns="nodes0")
    model = model_of((table, population, micro, truth), integration=drawn, absorb="firm_ids")
    gmm = likelihood.model.fit_gmm(optimal_instruments=likelihood)
    fits = model.fit_mle(truth, 1), gmm, likelihood.model.fit_gmm(truth, 1, supply=False)
    for fit in fits:
        assert fit.converged
        assert (abs(fit.estimates - truth) / fit.std_errors)[list(TRUTH)].max() < 4
        fit.save(tmp_path / "a.fit")
        loaded = blpmle.load(tmp_path / "a.fit")
        assert str(loaded) == str(fit)
        assert loaded.merger({2: 1}).mean_price_effects().at["all", "lower"] > 0
    assert_allclose(loaded.model.fit_gmm(truth, 1, supply=False).estimates, fit.estimates)
    assert blpmle.compare(likelihood, gmm).p_value > 0.01
    with pytest.raises(blpmle.InputError, match="survey's own rows"):
        likelihood.bootstrap(2)


def test_a_saved_expression_is_never_run(likelihood, tmp_path):
    likelihood.save(tmp_path / "a.fit")
    with (
        zipfile.ZipFile(tmp_path / "a.fit") as old,
        zipfile.ZipFile(tmp_path / "b.fit", "w") as new,
    ):
        header = json.loads(old.read("fit.json"))
        header["survey"]["means"][0] = f"open({str(tmp_path / 'made')!r}, 'w')"
        for name in old.namelist():
            new.writestr(name, json.dumps(header) if name == "fit.json" else old.read(name))
    with pytest.raises(blpmle.InputError, match="damaged"):
        blpmle.load(tmp_path / "b.fit")
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"given": "x > 2"}, "nobody meets the condition: row 3"),
        ({"mean": "aeg"}, "row 3 has 'aeg'.*Did you mean 'age'"),
        ({"given": "rich == 1", "mean": "inside"}, "repeats.*row 3"),
        ({"given": "rich", "mean": "1 - inside"}, "repeats.*row 3"),
        ({"given": "rich", "mean": "inside", "observations": 9}, "repeats.*row 3"),
        ({"given": "age"}, "no condition: row 3"),
        ({"given": "age > 0 & rich"}, "row 3.*brackets"),
        ({"given": "firm_ids in (1, 7)"}, "row 3.*No firm_ids is 7"),
        ({"mean": "log(x) * age", "given": ""}, "finite number: row 3"),
        ({"mean": "age.sum()"}, "row 3.*cannot be read"),
        ({"mean": None}, "`mean` is empty: row 3"),
        ({"mean": "inside", "given": "x > 0.1"}, "the same for all.*row 3"),
        ({"mean": "rich", "value": 40}, "could average that value: row 3"),
        ({"value": np.nan}, "missing: row 3"),
        ({"observations": 0}, "under one: row 3"),
        ({"market_ids": "99"}, "row 3 has the market_ids '99'"),
    ],
)
def test_a_bad_row_is_named(data, row, message):
    row = {"mean": "age", "given": "x > 0.8", "value": 0.1, "observations": SIZE} | row
    with pytest.raises(blpmle.InputError, match=message):
        model_of(data, micro=pd.concat([data[2], pd.DataFrame([row], [3])]))


def test_categories_and_the_command_line(data, likelihood, tmp_path, capsys):
    table, agents, micro, _ = data
    table = table.assign(**{"body style": np.where(table["x"] > 0.5, "van", "car")})
    micro = micro.replace({"x > 0.5": "`body style` == 'van'"})
    for name, frame in {"products": table, "agents": agents, "micro": micro}.items():
        frame.to_csv(tmp_path / name, index=False)
    flags = [f"--{k}={x}" for k, x in zip(("demand", "cost", "random"), FORMULAS, strict=True)]
    flags += [f"--{x}={tmp_path / x}" for x in ("agents", "micro")]
    flags += [f"--demographics={k}={x}" for k, x in SHIFTS.items()]
    assert main(["fit", str(tmp_path / "products"), *flags, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert_allclose(list(printed["estimates"].values()), likelihood.estimates, rtol=1e-6)
    assert_allclose([x["model"] for x in printed["micro"]], likelihood.micro["model"], rtol=1e-6)


def test_demographics_that_differ_by_product_equal_pyblps(data):
    table, agents, _, truth = data
    rng, sizes = (
        np.random.default_rng(2),
        agents["market_ids"].map(table["market_ids"].value_counts()),
    )
    agents = agents.assign(
        **{
            f"far{j}": np.where(j < sizes, rng.exponential(size=len(agents)), np.nan)
            for j in range(6)
        }
    )
    truth = pd.Series({**truth.drop(list(TRUTH)), "pi[x, age]": 0.5, "pi[x, far]": -2.0})
    options = {"agents": agents, "demographics": {"x": "far + age"}}
    shocks = pd.DataFrame(rng.normal(0, 0.1, (len(table), 2)), None, ["xi", "u"])
    found = blpmle.Model(table, *FORMULAS, **options).equilibrium(truth, shocks)
    table = table.assign(**found[["prices", "shares"]])
    fit = blpmle.Model(table, *FORMULAS, **options).fit_mle(starts=1)
    assert ((fit.estimates - truth) / fit.std_errors).abs().max(skipna=False) < 3.5
    theta = fit.estimates
    theirs = pyblp.Problem(
        (F(FORMULAS[0]), F("0 + x"), F(FORMULAS[1])), table, F("0 + age + far"), agents
    ).solve(
        theta["sigma[x]"],
        [theta[["pi[x, age]", "pi[x, far]"]]],
        beta=[np.nan, np.nan, -theta["alpha"]],
        method="1s",
        optimization=pyblp.Optimization("return"),
    )
    assert_allclose(fit.costs(), theirs.compute_costs().ravel(), rtol=1e-8)
    prices = theirs.compute_prices(firm_ids=table["firm_ids"].replace(2, 1))
    assert_allclose(fit.merger({2: 1}).prices, prices.ravel(), rtol=1e-7)
    # Withdrawing a market's first product must leave the others their own columns.
    gone = ~table.duplicated("market_ids")
    dear = fit.counterfactual(prices=np.where(gone, 60, np.nan))
    assert_allclose(fit.counterfactual(remove=gone).shares, dear.shares, atol=1e-9)
    with pytest.raises(blpmle.InputError, match="differs by product"):
        blpmle.Model(table, *FORMULAS, agents, demographics={"prices": "far"})
