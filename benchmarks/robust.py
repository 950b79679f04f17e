"""The robust interval's coverage, length and cost. Each case yields lines of a report."""

import warnings
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import pandas as pd

import blpmle
import workloads
from speed import timed

# The test was developed on seeds under 1,000.
SEEDS = range(10_000, 10_400)
PRODUCTS = 5
TRUE_ALPHA = 1.0
# The correlation of the demand shock with the part of price that the instruments leave.
ENDOGENEITY = 0.8
# Each design's markets, whether they are clusters, its instruments, and their strength.
DESIGNS = [*product([40], (False, True), (1, 5), (1, 3, 10, 100)), (200, True, 5, 100)]


def logit_market(
    seed: int, strength: float, instruments: int, clustered: bool, markets: int = 40
) -> pd.DataFrame:
    """Simulate logit demand whose effective F is about `strength` on average.

    The shocks' variance rises with the first instrument. If `clustered`, half of the variance of
    every instrument and shock is shared within a market.
    """
    rng = np.random.default_rng(seed)
    market = np.repeat(np.arange(markets), PRODUCTS)

    def draw(columns: int) -> np.ndarray:
        own = rng.standard_normal((len(market), columns))
        shared = rng.standard_normal((markets, columns))[market]
        return (own + shared) / np.sqrt(2) if clustered else own

    z = draw(instruments)
    price_shock, other_shock = (draw(2) * np.sqrt((1 + z[:, :1] ** 2) / 2)).T
    xi = ENDOGENEITY * price_shock + np.sqrt(1 - ENDOGENEITY**2) * other_shock
    # Heteroskedasticity doubles the first instrument's variance, and clustering adds one to each.
    mean_variance = 1 + 1 / instruments + clustered
    slope = np.sqrt((strength - 1) * mean_variance / len(market))
    prices = 8 + (slope * z.sum(1) + price_shock) / 2
    odds = np.exp(5 - TRUE_ALPHA * prices + xi / 2)
    shares = odds / (1 + np.bincount(market, odds)[market])
    table = pd.DataFrame(z).add_prefix("demand_instruments")
    return table.assign(market_ids=market, prices=prices, shares=shares)


def coverage(seeds: range = SEEDS, designs: Sequence[tuple] = DESIGNS) -> Iterator[str]:
    """Coverage of the robust and of Wald's 95% interval, and the ratio of their lengths."""
    warnings.simplefilter("ignore", blpmle.BLPWarning)
    for markets, clustered, instruments, strength in designs:
        rows = []
        for seed in seeds:
            table = logit_market(seed, strength, instruments, clustered, markets)
            fit = blpmle.Model(table, "1 + prices").fit_gmm(
                cluster="market_ids" if clustered else None, starts=1, progress=False
            )
            _, lower, upper = fit.robust_interval("alpha")
            wald = fit.confidence_intervals().loc["alpha"]
            rows.append(
                {
                    "f": fit.effective_f["prices"],
                    "robust": lower <= TRUE_ALPHA <= upper,
                    "wald": abs(wald["estimate"] - TRUE_ALPHA) <= 1.96 * wald["std_error"],
                    "ratio": (upper - lower) / (2 * 1.96 * wald["std_error"]),
                }
            )
        found = pd.DataFrame(rows)
        yield (
            f"{markets} markets, {'clustered' if clustered else 'independent'}, "
            f"{instruments} instruments, mean F "
            f"{found['f'].mean():.1f}: robust covers {found['robust'].mean():.1%} and Wald "
            f"{found['wald'].mean():.1%}; median ratio of lengths {found['ratio'].median():.2f}"
        )


def cost() -> Iterator[str]:
    """The time of a robust interval on the automobiles, in default GMM fits."""
    warnings.simplefilter("ignore", blpmle.BLPWarning)
    model = workloads.automobiles("fit_gmm")().model
    for supply in (True, False):
        fit, fitting = timed(lambda supply=supply: model.fit_gmm(supply=supply, progress=False))
        interval, inverting = timed(fit.robust_interval)
        yield (
            f"{'both sides' if supply else 'demand alone'}: {interval.lower:.1f} to "
            f"{interval.upper:.1f} in {inverting:.1f} s, which is {inverting / fitting:.1f} fits"
        )
