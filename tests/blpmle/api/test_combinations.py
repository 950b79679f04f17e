"""Any mix of the options finds the truth, and its fit can do everything."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import blpmle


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
