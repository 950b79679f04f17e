"""The size and power of Vuong's test between ownership structures.

Four firms are drawn alike, and set their own prices. A merger of the first two and one of the last
two are then equally wrong, which is the test's null hypothesis.
"""

import warnings
from collections.abc import Iterator

import pandas as pd
from scipy import stats

import blpmle
from replication.checking import fewer_checks
from replication.panels.economies import (
    HEAVY_TAILED,
    ONE_START,
    PERSISTENT,
    PERSISTENT_STUDENT,
    Economy,
)

# Each economy is simulated once from each of these seeds.
SEEDS = range(8_000, 8_200)

# The critical value of a two-sided test at the 5% level.
CRITICAL_VALUE = stats.norm.ppf(0.975)

# The numbers of markets, of firms, and of each firm's products.
SIZE = (40, 4, 4)

# A high intercept gives the firms large shares, so that their ownership matters for prices.
POPULAR = {"beta[Intercept]": 0.0}

ECONOMIES = (
    Economy("Independent and normal", SIZE, POPULAR),
    Economy("Persistent and heavy; ignored", SIZE, POPULAR | PERSISTENT | HEAVY_TAILED),
    Economy(
        "Persistent and heavy; modelled",
        SIZE,
        POPULAR | PERSISTENT | HEAVY_TAILED,
        assumptions=PERSISTENT_STUDENT,
    ),
)

# The ownership structures that are fitted. Each maps the firms that are bought to their buyers.
OWNERS = {"true": {}, "first": {2: 1}, "last": {4: 3}, "cartel": {2: 1, 3: 1, 4: 1}}

# The two structures that each test compares.
TESTS = {"size": ("first", "last"), "merger": ("true", "first"), "cartel": ("true", "cartel")}


def rejections() -> Iterator[str]:
    """Yield a line for each economy, with each test's rate of rejection at the 5% level.

    The size counts rejections on either side. Power counts only those in favour of the truth.
    """
    for economy in ECONOMIES:
        with warnings.catch_warnings(action="ignore"):
            z = pd.DataFrame(_statistics(economy, seed) for seed in SEEDS)
        rates = (z.assign(size=z["size"].abs()) > CRITICAL_VALUE).mean()
        found = ", ".join(f"{test} {rate:.1%}" for test, rate in rates.items())
        yield f"{economy.title}: {found}; {z.isna().sum().sum()} tests had a fit that failed"


@fewer_checks()
def _statistics(economy: Economy, seed: int) -> dict[str, float]:
    """Compute Vuong's z on one data set, for each test whose two fits converge."""
    products = economy.products(seed)
    fits: dict[str, blpmle.Fit] = {}
    for owners, mergers in OWNERS.items():
        model = economy.model(products.assign(firm_ids=products["firm_ids"].replace(mergers)))
        start = fits["true"].estimates if fits and fits["true"].converged else None
        fits[owners] = model.fit_mle(start, **economy.assumptions, **ONE_START)
    return {
        test: blpmle.compare(fits[first], fits[second]).statistic
        for test, (first, second) in TESTS.items()
        if fits[first].converged and fits[second].converged
    }
