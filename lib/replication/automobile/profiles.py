"""Profiles in α: an objective's best value over every other parameter, with α held fixed."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from blpmle import Fit
from replication.automobile.specification import NONLINEAR
from replication.checking import fewer_checks

GRID = (20.0, 25.0, 30.0, 35.0, 40.0, 45.0, 50.0, 55.0, 60.0)


@fewer_checks()
def profile(
    estimator: str, estimate: Callable[..., Fit], anchor: pd.Series, grid: Sequence[float] = GRID
) -> pd.DataFrame:
    """A row for each α of the grid and for that of the optimum `anchor`, walking out from there.

    estimate: a model's `fit_mle` or `fit_gmm`, with its options. With several maxima in σ, this is
    a lower bound on a likelihood's profile. The correct likelihood's rows also hold its parts.
    """
    table = pd.DataFrame(
        {"estimator": estimator, **fit.optima.drop(columns="starts").iloc[0], **_parts(fit)}
        for fit in _path(estimate, anchor[NONLINEAR].astype(float), grid)
    )
    return table.sort_values("alpha", ignore_index=True)


def _path(estimate: Callable[..., Fit], anchor: pd.Series, grid: Sequence[float]) -> Iterator[Fit]:
    """Walks away from an optimum in both directions, starting each search at the last one's σ."""
    upwards = [anchor["alpha"], *(alpha for alpha in sorted(grid) if alpha > anchor["alpha"])]
    downwards = [alpha for alpha in sorted(grid, reverse=True) if alpha < anchor["alpha"]]
    for alphas in (upwards, downwards):
        start = anchor
        for alpha in alphas:
            fit = estimate(start, starts=1, fixed={"alpha": alpha}, progress=False)
            start = fit.estimates if fit.converged else start
            yield fit


def _parts(fit: Fit) -> dict[str, float]:
    """ℓ = −N (log 2π + 1) − (N/2) log |Σ| − Σ log |J| − Σ log c, so the Jacobian's is the rest."""
    if fit.estimator != "mle" or fit.log_likelihood is None or not fit.converged:
        return {}
    shocks = fit.residuals().to_numpy()
    count = len(shocks)
    parts = {
        "constant": -count * (np.log(2 * np.pi) + 1),
        "covariance": -count / 2 * np.linalg.slogdet(shocks.T @ shocks / count).logabsdet,
        "log_costs": -np.log(fit.costs()).sum(),
    }
    return parts | {"jacobian": fit.log_likelihood - sum(parts.values())}
