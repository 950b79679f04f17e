"""Simulation error: the same likelihood on other draws of tastes and income."""

from collections.abc import Iterator

import pandas as pd

from blpmle.core.likelihood import Likelihood
from blpmle.core.layout.sample import Array
from blpmle.integration import sobol
from replication.automobile.fits import fit_likelihood
from replication.automobile.specification import (
    fresh_draws,
    original_draws,
    specification,
    symmetric_draws,
)
from replication.seeds import SEEDS

SOBOL_POINTS = 2048
SOBOL_SEEDS = 3


def refits(variant: type[Likelihood], start: Array) -> pd.DataFrame:
    """A row for each set of draws and parameter. A fit that fails is kept, and marked."""
    frames = []
    for rule, replicate, draws in _draws():
        fit = fit_likelihood(variant, specification(draws), {"symmetric estimate": start})
        summary = fit.summary()
        shown = ("draws", "converged", "message", "log_likelihood", "mean_own_elasticity")
        frame = fit.parameters().assign(**{name: summary[name] for name in shown})
        frame.insert(1, "rule", rule)
        frame.insert(2, "replicate", replicate)
        frames.append(frame)
    return pd.concat(frames, ignore_index=True)


def _draws() -> Iterator[tuple[str, int, pd.DataFrame]]:
    yield "original", 0, original_draws()
    yield "symmetric", 0, symmetric_draws()
    for replicate in range(SOBOL_SEEDS):
        seed = SEEDS["automobile_sobol"] * 100 + replicate
        yield "sobol", replicate, fresh_draws(sobol, SOBOL_POINTS, seed)
