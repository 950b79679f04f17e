"""How well the interval that `fit_all` advises covers, and what ignoring markups costs.

Each case yields lines of a report. A fit with no interval counts as one that misses.
"""

import warnings
from collections.abc import Iterator
from itertools import product
from unittest import mock

import numpy as np
import pandas as pd

import blpmle
from blpmle.side_by_side import sequence
from replication.panels import departures
from replication.panels.economies import COST, DEMAND, basic_model

# The rule was fixed, and tried on seeds under 1,000, before any of these was run.
SEEDS = range(20_000, 20_200)
SIZES = (20, 150)

# The designs beyond those of the paper's table of departures, by their true parameters.
MORE_DESIGNS = {"weak": {"gamma[w]": 0.1}, "scale 0.3": {"markup_scale": 0.3}}
DESIGNS = [*(name for name in departures.DESIGNS if name != "few"), *MORE_DESIGNS]

# The advised interval depends on the first of these fits alone, so the other three are skipped.
COMPARED = ("Demand GMM", "Full ML")


def _economy(design: str, markets: int, seed: int) -> tuple[blpmle.Model, dict[str, float]]:
    if design not in MORE_DESIGNS:
        return departures.economy(design, seed, markets)
    table = blpmle.simulate(markets, parameters=MORE_DESIGNS[design], seed=seed)
    return basic_model(table), table.attrs["parameters"]


def _wald(fit: blpmle.Fit | None, name: str) -> tuple[float, float]:
    if fit is None or not fit.converged or name not in fit.estimates:
        return np.nan, np.nan
    return tuple(fit.confidence_intervals().loc[name, ["lower", "upper"]])


def _outcome(design: str, markets: int, seed: int) -> dict[str, float]:
    model, truth = _economy(design, markets, seed)
    steps = sequence._steps(model._specification)
    with mock.patch.object(sequence, "_steps", return_value={x: steps[x] for x in COMPARED}):
        fits = model.fit_all(progress=False)
    advice = fits.advice
    lower, upper = (np.nan, np.nan) if advice.interval is None else advice.interval[1:]
    mle_lower, mle_upper = _wald(fits.get("Full ML"), "alpha")
    sigma_lower, sigma_upper = _wald(fits.get("Demand GMM"), "sigma[x]")
    return {
        "covers": lower <= truth["alpha"] <= upper,
        "length": upper - lower,
        "informative": advice.is_informative,
        "mle covers": mle_lower <= truth["alpha"] <= mle_upper,
        "mle length": mle_upper - mle_lower,
        "mle rejected": bool(advice.rejected.get("Full ML")),
        "sigma covers": sigma_lower <= truth.get("sigma[x]", np.nan) <= sigma_upper,
    }


def coverage(seeds: range = SEEDS, sizes: tuple[int, ...] = SIZES) -> Iterator[str]:
    """The advised interval for α beside the full likelihood's, and Wald's for GMM's σ."""
    warnings.simplefilter("ignore", blpmle.BLPWarning)
    for markets, design in product(sizes, DESIGNS):
        found = pd.DataFrame([_outcome(design, markets, seed) for seed in seeds])
        rates = found.mean()
        lengths = found.median()
        sigma = "" if design == "cost_plus" else f"; GMM's σ covers {rates['sigma covers']:.1%}"
        yield (
            f"{design}, {markets} markets: the advice covers {rates['covers']:.1%}, has a median "
            f"length of {lengths['length']:.3f} and is informative in {rates['informative']:.1%}; "
            f"the likelihood covers {rates['mle covers']:.1%} with {lengths['mle length']:.3f}, "
            f"and is rejected in {rates['mle rejected']:.1%}{sigma}"
        )


def without_markups(seeds: range = SEEDS) -> Iterator[str]:
    """Bias and coverage of the likelihood at `markup_scale=0`, when prices are Bertrand's."""
    warnings.simplefilter("ignore", blpmle.BLPWarning)
    for markets, random in product(SIZES, (None, "0 + x")):
        intervals = []
        for seed in seeds:
            parameters = {} if random else {"sigma[x]": 0}
            table = blpmle.simulate(markets, parameters=parameters, seed=seed)
            fit = blpmle.Model(table, DEMAND, COST, random, markup_scale=0).fit_mle(progress=False)
            intervals.append(fit.confidence_intervals().assign(converged=fit.converged))
        for name in ("alpha", "sigma[x]", "beta[Intercept]", "beta[x]"):
            if name not in fit.estimates:
                continue
            found = pd.DataFrame([each.loc[name] for each in intervals])
            truth = table.attrs["parameters"][name]
            covers = found["converged"] & (found["lower"] <= truth) & (truth <= found["upper"])
            yield (
                f"{markets} markets, {'random coefficient' if random else 'plain logit'}, {name}: "
                f"bias {found['estimate'].mean() - truth:.3f}, covers {covers.mean():.1%}"
            )
