"""What a wrong distribution of the shocks does to estimated conduct, and whether a fit warns."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import blpmle
from replication.panels.departures import DESIGNS, SHOCKS

KAPPA = 0.4  # the true weight on rivals' profits
MARKETS = 100
SEEDS = range(7_000, 7_060)  # one for each data set
FORMULAS = "1 + x + prices", "1 + x + w", "0 + x"


def wrong_laws() -> Iterator[str]:
    """Yield a line of results for each design of the paper's study of departures."""
    for name in ("none", "rising", "falling", "markets", "firms", "skewed"):
        with warnings.catch_warnings(action="ignore"):
            found = pd.DataFrame(_fitted(name, seed) for seed in SEEDS)
        means = found.mean()
        yield (
            f"{DESIGNS[name].title}: kappa {means['mle']:.2f} (s.d. {found['mle'].std():.2f}), "
            f"covers {means['covers']:.0%}, warns {means['warns']:.0%}, misses without warning "
            f"{(~found['covers'] & ~found['warns']).mean():.0%}; GMM {means['gmm']:.2f} "
            f"(s.d. {found['gmm'].std():.2f}); {found['failed'].sum()} failed"
        )


def _fitted(name: str, seed: int) -> dict[str, float]:
    """Simulate one data set of a design, with more buyers than the paper's, and fit it."""
    table = blpmle.simulate(MARKETS, 4, 2, parameters={"beta[Intercept]": 0}, seed=seed)
    rng = np.random.default_rng([seed, 2])
    shocks = rng.multivariate_normal([0, 0], SHOCKS, len(table))
    change_shocks = DESIGNS[name].change_shocks
    if change_shocks is not None:
        shocks = change_shocks(table, shocks, rng)
    truth = pd.Series(table.attrs["parameters"] | {"kappa": KAPPA}).drop("sigma[prices]")
    solved = blpmle.Model(table, *FORMULAS, conduct=True).equilibrium(
        truth, pd.DataFrame(shocks, columns=["xi", "u"])
    )
    model = blpmle.Model(table.assign(**solved[["prices", "shares"]]), *FORMULAS, conduct=True)
    fit = model.fit_mle(starts=1, progress=False)
    gmm = model.fit_gmm(optimal_instruments=fit, cluster="market_ids", progress=False)
    interval = fit.confidence_intervals().loc["kappa"]
    return {
        "mle": fit.estimates["kappa"],
        "gmm": gmm.estimates["kappa"],
        "covers": interval["lower"] <= KAPPA <= interval["upper"],
        "warns": any("disagrees with GMM" in x or "has not passed" in x for x in fit.warnings),
        "failed": not (fit.converged and gmm.converged),
    }
