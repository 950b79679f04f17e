"""How far the CG column moves with the draws, and with the first stage of its instruments."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from blpmle import Fit, Model
from blpmle.integration import halton
from replication.automobile import estimates, rows
from replication.automobile.exhibits.labels import CG_DRAWS
from replication.automobile.specification import fresh_draws, model, printed
from replication.seeds import SEEDS

FEWER_DRAWS, SCRAMBLES = 1_000, 8


def halton_model(draws: int = CG_DRAWS, scramble: int | None = None) -> Model:
    seed = SEEDS["automobile_halton"]
    return model(fresh_draws(halton, draws, seed if scramble is None else 100 * seed + scramble))


def rebuilds(ags: Fit) -> pd.DataFrame:
    """A row for each scrambling, first stage and parameter. A failed fit is kept, and marked."""
    frames = [
        rows.parameters(stage, fit).assign(scramble=scramble, converged=fit.converged)
        for scramble in range(SCRAMBLES)
        for stage, fit in _by_stage(halton_model(FEWER_DRAWS, scramble), ags)
    ]
    table = pd.concat(frames, ignore_index=True).rename(columns={"estimator": "first_stage"})
    return table.drop(columns="std_error_by_year").assign(draws=FEWER_DRAWS)


def _by_stage(cars: Model, ags: Fit) -> Iterator[tuple[str, Fit]]:
    one_step = cars.fit_gmm(printed("blp_1995"), 1, steps=1, initial_update=True, progress=False)
    firsts = {
        "two_steps": cars.fit_gmm(one_step.estimates, 1, steps=1, weights=one_step, progress=False),
        "one_step": one_step,
        "ags": ags,
        "blp": estimates.at(cars, printed("blp_1995")),
    }
    step = partial(cars.fit_gmm, known_zeros=True, progress=False)
    fits = {name: step(optimal_instruments=fit) for name, fit in firsts.items()}
    yield from fits.items()
    if fits["two_steps"].converged:
        yield "iterated", step(optimal_instruments=fits["two_steps"])
