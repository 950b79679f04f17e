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
from replication.panels.economies import BOTH, HEAVY, LASTING, SEARCH, Economy

SEEDS, CRITICAL = range(8_000, 8_200), stats.norm.ppf(0.975)
SIZE, POPULAR = (40, 4, 4), {"beta[Intercept]": 0.0}
SETTINGS = (
    Economy("Independent and normal", SIZE, POPULAR),
    Economy("Persistent and heavy; ignored", SIZE, POPULAR | LASTING | HEAVY),
    Economy("Persistent and heavy; modelled", SIZE, POPULAR | LASTING | HEAVY, law=BOTH),
)
OWNERS = {"true": {}, "first": {2: 1}, "last": {4: 3}, "cartel": {2: 1, 3: 1, 4: 1}}
TESTS = {"size": ("first", "last"), "merger": ("true", "first"), "cartel": ("true", "cartel")}


def rejections() -> Iterator[str]:
    """At the 5% level. Power counts only rejections in favour of the truth."""
    for economy in SETTINGS:
        with warnings.catch_warnings(action="ignore"):
            z = pd.DataFrame(_statistics(economy, seed) for seed in SEEDS)
        rates = (z.assign(size=z["size"].abs()) > CRITICAL).mean()
        found = ", ".join(f"{test} {rate:.1%}" for test, rate in rates.items())
        yield f"{economy.title}: {found}; {z.isna().sum().sum()} tests had a fit that failed"


@fewer_checks()
def _statistics(economy: Economy, seed: int) -> dict[str, float]:
    products, fits = economy.products(seed), dict[str, blpmle.Fit]()
    for owners, mergers in OWNERS.items():
        model = economy.model(products.assign(firm_ids=products["firm_ids"].replace(mergers)))
        start = fits["true"].estimates if fits and fits["true"].converged else None
        fits[owners] = model.fit_mle(start, **economy.law, **SEARCH)
    return {
        test: blpmle.compare(fits[a], fits[b]).statistic
        for test, (a, b) in TESTS.items()
        if fits[a].converged and fits[b].converged
    }
