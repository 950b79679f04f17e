"""A likelihood passes only a test that could have failed it, and advice leads somewhere new."""

import numpy as np
import pandas as pd
import pytest

import blpmle


def codes(notices):
    return {notice.code for notice in notices}


def with_logit_shares(products, utilities):
    odds = np.exp(utilities)
    return products.assign(
        shares=odds / (1 + odds.groupby(products["market_ids"]).transform("sum"))
    )


@pytest.mark.parametrize("seed", range(12))
def test_a_likelihood_with_three_times_the_true_alpha_does_not_pass(seed):
    """Prices are no Bertrand equilibrium, and log costs force α above one over the least price."""
    rng = np.random.default_rng(seed)
    products = pd.DataFrame(
        {"market_ids": np.arange(660) // 60, "product_ids": np.arange(660) % 60}
    )
    lasting = rng.normal(size=(4, 60))[:, products["product_ids"]]
    x, w, u, xi = 0.9 * lasting + 0.44 * rng.normal(size=(4, 660))
    prices = 0.6 + np.exp(0.2 * x + 0.25 * w + 0.4 * u)
    products = products.assign(firm_ids=products["product_ids"] % 10, x=x, w=w, prices=prices)
    products = with_logit_shares(products, -7 + 0.3 * x - 0.4 * products["prices"] + 1.2 * xi)
    fit = blpmle.Model(products, "x + prices", "x + w", log_costs=True).fit_mle(starts=1)
    assert fit.estimates["alpha"] > 1
    doubts = [each for each in fit.warnings if "model.fit_all()" in each]
    assert codes(doubts) & {"too-weak-to-test", "pricing-in-doubt", "distribution-in-doubt"}


@pytest.mark.parametrize(
    ("markets", "correlation", "verdict"),
    [(100, -0.8, "DOUBTFUL"), (100, 0, "ok"), (4, 0, "ok"), (2, 0, "ok"), (4, 0.6, "DOUBTFUL")],
)
def test_serial_correlation_is_tested_against_what_effects_induce(markets, correlation, verdict):
    truth = {"ar[xi]": correlation, "ar[u]": correlation, "sigma[x]": 0}
    products = blpmle.simulate(markets, firms=5 if markets > 4 else 80, parameters=truth)
    fit = blpmle.Model(products, "x + prices", "x + w", absorb="product_ids").fit_gmm(starts=1)
    diagnostics = fit.diagnose(more_draws=False)
    assert f"Independent shocks {verdict}" in " ".join(str(diagnostics).split())
    if correlation == 0:
        table = diagnostics.serial_correlation
        np.testing.assert_allclose(table["correlation"], table["expected"], atol=0.1)


def test_diagnose_never_advises_an_option_that_the_fit_has():
    rng = np.random.default_rng(0)
    promo, w, chance = rng.uniform(size=(3, 900))
    sales = rng.normal(size=900) * np.where(chance < 0.5 * promo**3, 0.6, 0.03)
    products = pd.DataFrame({"market_ids": np.arange(900) // 6, "firm_ids": np.arange(900) % 6})
    products = products.assign(promo=promo, w=w, prices=3 + w + sales)
    utilities = -1 + promo - products["prices"] + 0.3 * rng.normal(size=900)
    model = blpmle.Model(with_logit_shares(products, utilities), "promo + prices", "w + promo")
    fit = model.fit_mle(shocks="student", variance="promo", starts=1)
    notes = fit.diagnose()._report().notes
    assert "diagnosed-heteroskedasticity" in codes(notes)
    assert all("No option is left" in note and "Refit" not in note for note in notes)


def test_the_advice_on_persistence_ends(build):
    model = build(blpmle.simulate(20, parameters={"ar[xi]": 0.9}), random=None)

    def advice(fit):
        notes = fit.diagnose()._report().notes
        return "".join(note for note in notes if note.code == "diagnosed-persistence")

    assert "cluster='series'" in advice(model.fit_gmm(cluster="market_ids"))
    assert advice(model.fit_gmm(cluster="series")) == ""
    assert advice(model.fit_mle(cluster="series")).endswith("Refit with persistence=True.")


def test_adding_persistence_never_lowers_the_printed_log_likelihood():
    products = blpmle.simulate(10, firms=10, parameters={"ar[xi]": 0.97, "ar[u]": 0.97})
    model = blpmle.Model(products, "x + prices", "x + w", absorb="product_ids")
    small, large = (model.fit_mle(persistence=each, starts=1) for each in (False, True))
    assert large.log_likelihood > small.log_likelihood
    assert large.lr_test(small).statistic == 2 * (large.log_likelihood - small.log_likelihood)
    assert f"{large.log_likelihood:.3f} at the maximum, before the correction" in str(large)


def test_demand_alone_says_when_it_implies_many_negative_costs(build):
    model = build(cost=None, random=None)
    assert "negative-costs" in codes(model.fit_gmm(fixed={"alpha": 0.4}).warnings)
    assert not any("negative" in code for code in codes(model.fit_gmm(fixed={"alpha": 1}).warnings))
