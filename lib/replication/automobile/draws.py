"""The main table's estimators on other draws: fresh ones by BLP's recipe, and more of our own."""

from typing import Any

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

SAMPLES = 20
GROWING = {256: 5, 1_024: 2, 4_096: 2}  # consumers a year, and the number of seeds
POWERS, ENOUGH = (0.0, 0.25, 0.5, 0.75, 1.0), 1_024  # on which the likelihoods have settled


@fewer_checks(simulation_errors=True)
def by_recipe() -> pd.DataFrame:
    """As in the paper, the likelihoods take each sample with its mirror image, and GMM without."""
    first, frames = estimates.at(sampled_model(sampler(ENOUGH)), printed("blp_1995")), []
    for replicate in range(SAMPLES):
        drawn = recipe.sample(first, SEEDS["automobile_draws"] * 100 + replicate)
        for name, fit in (*likelihoods(model(symmetric_draws(drawn)), 3), gmm(model(drawn))):
            size = recipe.HOUSEHOLDS * (1 if name == "gmm_ags" else 2)
            frames.append(_rows(name, fit).assign(rule="recipe", draws=size, replicate=replicate))
    return pd.concat(frames, ignore_index=True)


def growing() -> pd.DataFrame:
    """Only GMM goes on to more draws than are enough for the likelihoods. Simulation errors can
    take four refits, so on enough draws only one seed has them, and on more none."""
    frames = []
    for size, seeds in GROWING.items():
        for replicate in range(1, 1 + seeds):
            cars = sampled_model(sampler(size, replicate))
            with fewer_checks(simulation_errors=size < ENOUGH or (size, replicate) == (ENOUGH, 1)):
                fits = [*(likelihoods(cars, 1) if size <= ENOUGH else ()), gmm(cars)]
            frames += [_rows(*x).assign(rule="ours", draws=size, replicate=replicate) for x in fits]
    return pd.concat(frames, ignore_index=True)


@fewer_checks(simulation_errors=True)
def by_power() -> pd.DataFrame:
    """The correct likelihood, with price divided by income to each power."""
    fits = {x: sampled_model(sampler(ENOUGH), x).fit_mle(starts=1, progress=False) for x in POWERS}
    frames = [_rows("mle", fit).assign(power=power, draws=ENOUGH) for power, fit in fits.items()]
    return pd.concat(frames, ignore_index=True)


def likelihoods(cars: Model, starts: int) -> list[tuple[str, Fit]]:
    blp, own = printed("blp_1995"), printed("mle_published")
    return [
        ("mle", cars.fit_mle(blp, starts, progress=False)),
        ("mle_published", cars.fit_mle(own, 1, likelihood=PublishedLikelihood, progress=False)),
    ]


def gmm(cars: Model) -> tuple[str, Fit]:
    options: Any = {"initial_update": True, "centre_clusters": True, "progress": False}
    return "gmm_ags", cars.fit_gmm(printed("blp_1995"), 1, **options)


def _rows(name: str, fit: Fit) -> pd.DataFrame:
    """A row for each parameter. A fit that fails is kept, and marked."""
    found = fit.estimates.notna().all()
    return (
        rows.parameters(name, fit)
        .drop(columns="std_error_by_year")
        .assign(
            simulation_error=fit.simulation_errors.to_numpy(),
            converged=fit.converged,
            warned=any("depend on the draws" in warning for warning in fit.warnings),
            log_likelihood=fit.log_likelihood,
            mean_own_elasticity=fit.own_elasticities().mean() if found else None,
            median_markup=fit.markups(relative=True).median() if found else None,
        )
    )
