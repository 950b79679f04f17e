"""Whether the importance sampler finds the right estimate with no help, and without bias.

The seeds here were not used to tune it.
"""

import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.linalg import eigh_tridiagonal

import blpmle.model
from baseline import missing, released
from blpmle.integration import Importance, importance
from replication.automobile.specification import COST, DEMAND, population, products, sampled_model

TILT_SEEDS = range(5_000, 5_040)

# The automobiles' α on very many draws, and how far from it a fit on 256 may end.
CONVERGED_ALPHA = 19.9
ALLOWED_ERROR = 0.5

SINGLE_TILT = "625bf7a"  # a release that tilts its draws only once
TIMED_SEEDS = range(6_000, 6_016)

TYPE_SEEDS = range(7_000, 7_003)
TYPES = 1, 5, 20, 50, 200, 4_096
MARKETS = 300
ALLOWED_GAP = 0.25  # in standard errors

# The points of the quadrature that is taken as exact.
TASTE_POINTS = 30
AGE_POINTS = 7


def from_default_starts() -> Iterator[str]:
    """The automobile α on 256 draws, with every default and no start values."""
    with warnings.catch_warnings(action="ignore"):
        fits = [sampled_model(importance(256, seed)).fit_mle(progress=False) for seed in TILT_SEEDS]
    estimates = pd.DataFrame([fit.estimates for fit in fits])
    near = (estimates["alpha"] - CONVERGED_ALPHA).abs() <= ALLOWED_ERROR
    converged = sum(fit.converged for fit in fits)
    yield f"{near.sum()} of {len(fits)} within {ALLOWED_ERROR}, and {converged} converged"
    for name, values in estimates.items():
        yield f"  {name}: {values.min():.3f} to {values.max():.3f}, s.d. {values.std():.3f}"


def against_a_single_tilt() -> Iterator[str]:
    """A default automobile fit's time, over that of a single tilt where that finds the right α."""
    data = products(), DEMAND, COST, DEMAND, population()

    def timed(library, seed: int) -> tuple[float, float]:
        rule = library.Importance(256, seed)
        model = library.Model(*data, log_costs=True, income="income", integration=rule)
        started = time.process_time()
        alpha = model.fit_mle(progress=False).estimates["alpha"]
        return time.process_time() - started, alpha

    with released(SINGLE_TILT) as release, warnings.catch_warnings(action="ignore"):
        if release is None:
            yield missing(SINGLE_TILT)
            return
        libraries = blpmle.model, release
        for library in libraries:  # the first fit compiles
            timed(library, 0)
        runs = np.array([[timed(library, seed) for library in libraries] for seed in TIMED_SEEDS])
    was_good = np.abs(runs[:, 1, 1] - CONVERGED_ALPHA) <= ALLOWED_ERROR
    ours, theirs = runs[was_good, :, 0].T
    ratios = ours / theirs
    yield (
        f"{np.median(ours):.2f} s against {np.median(theirs):.2f} s; median ratio "
        f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f}), on the "
        f"{was_good.sum()} of {len(runs)} seeds where a single tilt was good"
    )


def by_number_of_types() -> Iterator[str]:
    """The largest gap between the sampler's estimates and exact quadrature's, over seeds."""
    table = blpmle.simulate(MARKETS)
    for types in TYPES:
        for method in ("fit_mle", "fit_gmm"):
            exact = _fit(table, method, _gauss_rule(types), TASTE_POINTS)
            drawn = [_fit(table, method, _ages(types), importance(256, x)) for x in TYPE_SEEDS]
            gaps = pd.DataFrame([fit.estimates - exact.estimates for fit in drawn])
            gaps = (gaps / exact.std_errors).abs().max().dropna()
            verdict = "passes" if gaps.max() < ALLOWED_GAP else "FAILS"
            by_name = ", ".join(f"{name} {gap:.2f}" for name, gap in gaps.items())
            yield f"{types:,} types, {method}, {verdict}: {by_name}"


def _ages(types: int) -> pd.DataFrame:
    return pd.DataFrame({"age": np.linspace(-1, 1, types), "weights": 1 / types})


def _gauss_rule(types: int) -> pd.DataFrame:
    """A few weighted ages that have the first 13 moments of so many evenly spaced ones.

    They come from the recurrence of the discrete Chebyshev polynomials, by the method of Golub and
    Welsch (1969).
    """
    if types <= AGE_POINTS:
        return _ages(types)
    degree = np.arange(1, AGE_POINTS)
    recurrence = degree * np.sqrt((types**2 - degree**2) / (4 * degree**2 - 1)) / (types - 1)
    ages, vectors = eigh_tridiagonal(np.zeros(AGE_POINTS), recurrence)
    return pd.DataFrame({"age": ages, "weights": vectors[0] ** 2})


def _fit(
    table: pd.DataFrame, method: str, people: pd.DataFrame, rule: Importance | int
) -> blpmle.Fit:
    """Age shifts the taste for x by a known amount. With one type there is no such shift."""
    options = {}
    fixed = {}
    if len(people) > 1:
        agents = people.merge(table[["market_ids"]].drop_duplicates(), how="cross")
        options = {"agents": agents, "demographics": {"x": "age"}}
        fixed = {"pi[x, age]": 1.0}
    with warnings.catch_warnings(action="ignore"):
        formulas = "1 + x + prices", "1 + x + w", "0 + x"
        model = blpmle.Model(table, *formulas, integration=rule, **options)
        return getattr(model, method)(starts=1, fixed=fixed, progress=False)
