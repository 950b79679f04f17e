"""The main table's estimators on other draws: fresh ones by BLP's recipe, and more of our own."""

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

# For each number of consumers a year from our sampler, how many seeds are tried.
SEEDS_BY_SIZE = {256: 5, 1_024: 2, 4_096: 2}

# The number of consumers a year on which the likelihoods' estimates have settled.
ENOUGH_CONSUMERS = 1_024

# The powers of income that price is divided by.
POWERS = (0.0, 0.25, 0.5, 0.75, 1.0)


@fewer_checks(simulation_errors=True)
def by_recipe() -> pd.DataFrame:
    """Fit each estimator on fresh samples of the paper's kind.

    As in the paper, the likelihoods take each sample with its mirror image, and GMM without it.

    Returns:
        A row for each sample, estimator and parameter.
    """
    first_fit = estimates.at(sampled_model(sampler(ENOUGH_CONSUMERS)), printed("blp_1995"))
    frames = []
    for replicate in range(SAMPLES):
        drawn = recipe.sample(first_fit, SEEDS["automobile_draws"] * 100 + replicate)
        for name, fit in likelihoods(model(symmetric_draws(drawn)), starts=3):
            frames.append(_rows_on_draws(name, fit, "recipe", 2 * recipe.HOUSEHOLDS, replicate))
        name, fit = gmm(model(drawn))
        frames.append(_rows_on_draws(name, fit, "recipe", recipe.HOUSEHOLDS, replicate))
    return pd.concat(frames, ignore_index=True)


def growing() -> pd.DataFrame:
    """Fit each estimator on more and more draws from our sampler.

    Only GMM goes on to more draws than are enough for the likelihoods. Simulation errors can take
    four refits, so on enough draws only the first seed has them, and on more draws none does.

    Returns:
        A row for each size, seed, estimator and parameter.
    """
    frames = []
    for size, seed_count in SEEDS_BY_SIZE.items():
        for replicate in range(1, 1 + seed_count):
            cars = sampled_model(sampler(size, replicate))
            with_errors = size < ENOUGH_CONSUMERS or (size == ENOUGH_CONSUMERS and replicate == 1)
            with fewer_checks(simulation_errors=with_errors):
                fits = likelihoods(cars, starts=1) if size <= ENOUGH_CONSUMERS else []
                fits.append(gmm(cars))
            frames += [_rows_on_draws(name, fit, "ours", size, replicate) for name, fit in fits]
    return pd.concat(frames, ignore_index=True)


@fewer_checks(simulation_errors=True)
def by_power() -> pd.DataFrame:
    """Fit the correct likelihood with price divided by income to each power.

    Returns:
        A row for each power and parameter.
    """
    frames = []
    for power in POWERS:
        fit = sampled_model(sampler(ENOUGH_CONSUMERS), power).fit_mle(starts=1, progress=False)
        frames.append(_rows("mle", fit).assign(power=power, draws=ENOUGH_CONSUMERS))
    return pd.concat(frames, ignore_index=True)


def likelihoods(cars: Model, starts: int) -> list[tuple[str, Fit]]:
    """Fit the correct likelihood from BLP's estimates, and the published one from its own.

    Args:
        cars: the model, on some set of draws.
        starts: how many starts the correct likelihood gets.

    Returns:
        Each estimator's name and fit.
    """
    correct = cars.fit_mle(printed("blp_1995"), starts, progress=False)
    published = cars.fit_mle(
        printed("mle_published"), starts=1, likelihood=PublishedLikelihood, progress=False
    )
    return [("mle", correct), ("mle_published", published)]


def gmm(cars: Model) -> tuple[str, Fit]:
    """Fit the GMM of Andrews, Gentzkow and Shapiro (2017), and give its name with the fit."""
    fit = cars.fit_gmm(
        printed("blp_1995"), starts=1, initial_update=True, centre_clusters=True, progress=False
    )
    return "gmm_ags", fit


def _rows_on_draws(name: str, fit: Fit, rule: str, size: int, replicate: int) -> pd.DataFrame:
    return _rows(name, fit).assign(rule=rule, draws=size, replicate=replicate)


def _rows(name: str, fit: Fit) -> pd.DataFrame:
    """Give a row for each parameter. A fit that fails is kept, and marked."""
    has_estimates = fit.estimates.notna().all()
    table = rows.parameters(name, fit).drop(columns="std_error_by_year")
    return table.assign(
        simulation_error=fit.simulation_errors.to_numpy(),
        converged=fit.converged,
        warned=any(warning.code in ("too-few-agents", "too-few-draws") for warning in fit.warnings),
        log_likelihood=fit.log_likelihood,
        mean_own_elasticity=fit.own_elasticities().mean() if has_estimates else None,
        median_markup=fit.markups(relative=True).median() if has_estimates else None,
    )
