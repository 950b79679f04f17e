"""The error that draws leave in the automobile α, against their number and the time of a fit.

Every set of draws is fitted by our correct likelihood, from BLP's estimates, so only the draws
differ. The truth is the fit on 8,192 of our own. The error is a root mean square over seeds, and
counts a fit that fails at wherever it stopped.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
import pandas as pd

import blpmle
from blpmle.integration import importance
from peer import pyblp
from replication.automobile import draws, estimates
from replication.automobile import specification as automobile
from replication.checking import fewer_checks
from speed import blp_start, timed

# None of these seeds was used to tune the sampler or its simulation errors.
SEEDS = range(1_000, 1_005)
MORE_SEEDS = range(1_000, 1_025)
VARIATION_SEEDS = range(3_000, 3_020)

# Five seeds cannot tell these two cases apart, so they get `MORE_SEEDS`.
CLOSE_CASES = {("ours", 128), ("PyBLP Halton", 1_280)}

# A standard deviation over draws that is under this part of the standard error widens an interval
# by under half a percent.
SMALLEST_THAT_MATTERS = 0.1

# The numbers of draws in a market.
OUR_SIZES = (32, 128, 256)
PYBLP_SIZES = (320, 1_280, 2_560)

# PyBLP's importance sampler gets this many candidates for each draw, since about a tenth buy.
CANDIDATES = 16

FORMULAS = tuple(
    map(pyblp.Formulation, (automobile.DEMAND, "1 + prices + hpwt + air + mpd + space"))
)
INCOME = pyblp.Formulation("0 + I(1 / income)")


def halton(size: int, seed: int, kind: str = "halton") -> pd.DataFrame:
    """PyBLP's scrambled Halton draws, with the next ones for each year."""
    means = automobile.log_income_means()
    rule = pyblp.Integration(kind, size * len(means), {"seed": seed})
    built = pyblp.build_integration(rule, 1 + len(automobile.NODES))  # income comes first
    table = pd.DataFrame(built.nodes[:, 1:], columns=automobile.NODES)
    logs = means.to_numpy().repeat(size) + automobile.LOG_INCOME_SD * built.nodes[:, 0]
    return table.assign(market_ids=means.index.repeat(size), weights=1 / size, income=np.exp(logs))


@cache
def _first_estimate() -> pyblp.ProblemResults:
    """BLP's estimates, with δ from 2,000 Halton draws."""
    theta = blp_start()
    return pyblp.Problem(FORMULAS, automobile.products(), INCOME, halton(2_000, 0)).solve(
        sigma=np.diag(np.insert(theta[1:], 1, 0.0)),
        pi=np.c_[[0, -theta[0], 0, 0, 0, 0]],
        method="1s",
        optimization=pyblp.Optimization("return"),
        check_optimality="gradient",
    )


def their_importance(size: int, seed: int) -> pd.DataFrame:
    """PyBLP's importance draws. It accepts candidates at random, so they are plain Monte Carlo."""
    pool = halton(CANDIDATES * size, seed, "monte_carlo")
    agents = _first_estimate().importance_sampling(size, seed=seed, agent_data=pool).sampled_agents
    return pd.DataFrame(agents.nodes[:, :5], columns=automobile.NODES).assign(
        market_ids=agents.market_ids[:, 0],
        weights=agents.weights[:, 0],
        income=1 / agents.demographics[:, 0],
    )


def _alpha(model: blpmle.Model) -> float:
    return model.fit_mle(automobile.printed("blp_1995"), 1, progress=False).estimates["alpha"]


def errors() -> Iterator[str]:
    """Our time includes drawing. PyBLP's draws are made beforehand, and that is not counted."""
    kinds: dict[str, tuple[tuple[int, ...], Callable[[int, int], blpmle.Model]]] = {
        "ours": (OUR_SIZES, lambda *x: automobile.sampled_model(importance(*x))),
        "PyBLP importance": (PYBLP_SIZES, lambda *x: automobile.model(their_importance(*x))),
        "PyBLP Halton": (PYBLP_SIZES, lambda *x: automobile.model(halton(*x))),
    }
    with warnings.catch_warnings(action="ignore"), fewer_checks():
        truth = _alpha(automobile.sampled_model(importance(8_192, SEEDS[0])))
        yield f"alpha on 8,192 draws: {truth:.3f}"
        for kind, (sizes, build) in kinds.items():
            for size in sizes:
                seeds = MORE_SEEDS if (kind, size) in CLOSE_CASES else SEEDS
                alphas, times = np.array([timed(partial(_alpha, build(size, x))) for x in seeds]).T
                error = np.sqrt(np.mean((alphas - truth) ** 2))
                yield f"{kind}, {size:,} draws: error {error:.2f} in {np.median(times):.1f} s"


@fewer_checks(simulation_errors=True)
def spreads() -> Iterator[str]:
    """At 256 draws, each median simulation error over the standard deviation across seeds.

    It passes if that is within a factor of two for α, and wherever that deviation matters.
    """
    fits = defaultdict(list)
    with warnings.catch_warnings(action="ignore"):
        for seed in VARIATION_SEEDS:
            cars = automobile.sampled_model(importance(256, seed))
            for name, fit in (*draws.likelihoods(cars, 1), ("gmm_ags", estimates.gmm_ags(cars))):
                if fit.converged:
                    fits[name].append(fit)
    for name, found in fits.items():
        deviations = pd.DataFrame([fit.estimates for fit in found]).std()
        sizes = deviations / pd.DataFrame([fit.std_errors for fit in found]).median()
        ratios = pd.DataFrame([fit.simulation_errors for fit in found]).median() / deviations
        judged = ratios[(sizes >= SMALLEST_THAT_MATTERS) | (ratios.index == "alpha")]
        verdict = "passes" if judged.between(0.5, 2).all() else "FAILS"
        yield f"{name}, {len(found)} converged, {verdict}: {judged.min():.2f} to {judged.max():.2f}"
        for x in ratios.index:
            yield f"  {x}: s.d. {deviations[x]:.2g}, or {sizes[x]:.3f} s.e.; ratio {ratios[x]:.2f}"
