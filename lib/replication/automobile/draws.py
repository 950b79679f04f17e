"""The two likelihoods on other draws: fresh ones by BLP's recipe, and those of our sampler."""

import pandas as pd

from blpmle import Fit, Model
from replication.automobile import estimates, recipe, rows
from replication.automobile.specification import (
    model,
    printed,
    sampled_model,
    sampler,
    symmetric_draws,
)
from replication.checking import fewer_checks
from replication.published import PublishedLikelihood
from replication.seeds import SEEDS

# How many samples are drawn by BLP's recipe.
SAMPLES = 20

# The number of consumers a year in such a sample and its mirror image.
MIRRORED_DRAWS = 2 * recipe.HOUSEHOLDS

# How many seeds of our sampler are tried, and how many consumers a year each draws.
SEED_COUNT = 5
SAMPLER_DRAWS = 256

# The number of consumers a year on which the likelihoods' estimates have settled.
ENOUGH_CONSUMERS = 1_024

# The powers of income that price is divided by.
POWERS = (0.0, 0.25, 0.5, 0.75, 1.0)


@fewer_checks()
def by_recipe() -> pd.DataFrame:
    """Fit both likelihoods on fresh samples of the paper's kind, each with its mirror image.

    Returns:
        A row for each sample, estimator and parameter. A fit that fails is kept, and marked.
    """
    first_fit = estimates.at(sampled_model(sampler(ENOUGH_CONSUMERS)), printed("blp_1995"))
    frames = []
    for replicate in range(SAMPLES):
        drawn = recipe.sample(first_fit, SEEDS["automobile_draws"] * 100 + replicate)
        for name, fit in likelihoods(model(symmetric_draws(drawn)), starts=3):
            table = _rows(name, fit)
            frames.append(table.assign(rule="recipe", draws=MIRRORED_DRAWS, replicate=replicate))
    return pd.concat(frames, ignore_index=True)


@fewer_checks()
def by_sampler() -> pd.DataFrame:
    """Fit both likelihoods on our sampler's draws. The corrected one has the default start.

    Returns:
        A row for each seed, estimator and parameter.
    """
    frames = []
    for replicate in range(1, 1 + SEED_COUNT):
        cars = sampled_model(sampler(SAMPLER_DRAWS, replicate))
        for fit in (cars.fit_mle(starts=1, progress=False), _replicated_likelihood(cars)):
            table = _rows(fit.estimator, rows.converged(fit))
            frames.append(table.assign(rule="ours", draws=SAMPLER_DRAWS, replicate=replicate))
    return pd.concat(frames, ignore_index=True)


@fewer_checks()
def by_power() -> pd.DataFrame:
    """Fit the corrected likelihood with price divided by income to each power.

    Returns:
        A row for each power and parameter.
    """
    frames = []
    for power in POWERS:
        fit = sampled_model(sampler(SAMPLER_DRAWS), power).fit_mle(starts=1, progress=False)
        frames.append(_rows("mle", rows.converged(fit)).assign(power=power, draws=SAMPLER_DRAWS))
    return pd.concat(frames, ignore_index=True)


def likelihoods(cars: Model, starts: int) -> list[tuple[str, Fit]]:
    """Fit the corrected likelihood from BLP's estimates, and the replicated one from the paper's.

    Args:
        cars: the model, on some set of draws.
        starts: how many starts the corrected likelihood gets.

    Returns:
        Each estimator's name and fit.
    """
    corrected = cars.fit_mle(printed("blp_1995"), starts, progress=False)
    return [("mle", corrected), ("mle_published", _replicated_likelihood(cars))]


def _replicated_likelihood(cars: Model) -> Fit:
    start = printed("mle_published")
    return cars.fit_mle(start, starts=1, likelihood=PublishedLikelihood, progress=False)


def _rows(name: str, fit: Fit) -> pd.DataFrame:
    """Give a row for each parameter."""
    has_estimates = fit.estimates.notna().all()
    table = rows.parameters(name, fit).drop(columns="std_error_by_year")
    return table.assign(
        converged=fit.converged,
        log_likelihood=fit.log_likelihood,
        mean_own_elasticity=fit.own_elasticities().mean() if has_estimates else None,
        median_markup=fit.markups(relative=True).median() if has_estimates else None,
    )
