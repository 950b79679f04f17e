"""Simulation error: the same likelihood on other draws of tastes and income."""

from collections.abc import Iterator

import pandas as pd

from blpmle.core.likelihood import Likelihood
from blpmle.integration import sobol
from replication.automobile import rows
from replication.automobile.specification import fresh_draws, model, original_draws, symmetric_draws
from replication.seeds import SEEDS

SOBOL_POINTS = 2048
SOBOL_SEEDS = 3


def refits(variant: type[Likelihood], start: pd.Series) -> pd.DataFrame:
    """A row for each set of draws and parameter. A fit that fails is kept, and marked."""
    frames = []
    for rule, replicate, draws in _draws():
        fit = model(draws).fit_mle(start, 1, likelihood=variant, progress=False)
        frame = rows.parameters(variant.name, fit).drop(columns="std_error_by_year")
        frame = frame.assign(
            draws=draws["market_ids"].value_counts().max(),
            **fit.optima.loc[0, ["converged", "message", "log_likelihood"]],
            mean_own_elasticity=fit.own_elasticities().mean(),
        )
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
