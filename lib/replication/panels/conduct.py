"""The size and power of Vuong's test between ownership structures.

Four firms are drawn alike, and set their own prices. A merger of the first two and one of the last
two are then equally wrong, which is the test's null hypothesis.
"""

from typing import Any

import numpy as np

import blpmle
from replication.checking import fewer_checks
from replication.panels.economies import BOTH, HEAVY, LASTING, SEARCH, Economy

SIZE, POPULAR = (40, 4, 4), {"beta[Intercept]": 0.0}
SETTINGS = {
    "normal": Economy("Independent and normal", SIZE, POPULAR),
    "ignored": Economy("Persistent and heavy; ignored", SIZE, POPULAR | LASTING | HEAVY),
    "modelled": Economy(
        "Persistent and heavy; modelled", SIZE, POPULAR | LASTING | HEAVY, law=BOTH
    ),
}
OWNERS = {"true": {}, "first": {2: 1}, "last": {4: 3}, "cartel": {2: 1, 3: 1, 4: 1}}
TESTS = {"size": ("first", "last"), "merger": ("true", "first"), "cartel": ("true", "cartel")}


@fewer_checks()
def statistics(name: str, seed: int) -> list[dict[str, Any]]:
    """Vuong's z for each test; NaN if one of its fits did not converge."""
    economy = SETTINGS[name]
    products, fits = economy.products(seed), dict[str, blpmle.Fit]()
    for owners, mergers in OWNERS.items():
        model = economy.model(products.assign(firm_ids=products["firm_ids"].replace(mergers)))
        start = fits["true"].estimates if fits and fits["true"].converged else None
        fits[owners] = model.fit_mle(start, **economy.law, **SEARCH)
    return [
        {
            "test": test,
            "z": blpmle.compare(fits[a], fits[b]).statistic
            if fits[a].converged and fits[b].converged
            else np.nan,
        }
        for test, (a, b) in TESTS.items()
    ]
