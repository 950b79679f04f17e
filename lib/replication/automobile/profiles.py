"""Profiles in α: an objective's best value over every other parameter, with α held fixed."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from blpmle import Fit
from replication.automobile.specification import NONLINEAR
from replication.checking import fewer_checks

# The values of α at which each objective is optimised.
GRID = (20.0, 25.0, 30.0, 35.0, 40.0, 45.0, 50.0, 55.0, 60.0)


@fewer_checks()
def profile(
    estimator: str, estimate: Callable[..., Fit], anchor: pd.Series, grid: Sequence[float] = GRID
) -> pd.DataFrame:
    """Optimise an objective at each α of a grid, walking outwards from an optimum.

    If a likelihood has several maxima in σ, the result is a lower bound on its profile.

    Args:
        estimator: the label for the rows.
        estimate: a model's `fit_mle` or `fit_gmm`, with its options.
        anchor: the optimum.
        grid: the values of α.

    Returns:
        A row for each α of the grid and for the anchor's. The correct likelihood's rows also hold
        its terms.
    """
    rows = []
    for fit in _path(estimate, anchor[NONLINEAR].astype(float), grid):
        best = fit.optima.drop(columns="starts").iloc[0]
        rows.append({"estimator": estimator, **best, **_likelihood_terms(fit)})
    return pd.DataFrame(rows).sort_values("alpha", ignore_index=True)


def _path(estimate: Callable[..., Fit], anchor: pd.Series, grid: Sequence[float]) -> Iterator[Fit]:
    """Walk away from an optimum in both directions, starting each search at the last one's σ."""
    upwards = [anchor["alpha"], *(alpha for alpha in sorted(grid) if alpha > anchor["alpha"])]
    downwards = [alpha for alpha in sorted(grid, reverse=True) if alpha < anchor["alpha"]]
    for alphas in (upwards, downwards):
        start = anchor
        for alpha in alphas:
            fit = estimate(start, starts=1, fixed={"alpha": alpha}, progress=False)
            if fit.converged:
                start = fit.estimates
            yield fit


def _likelihood_terms(fit: Fit) -> dict[str, float]:
    """Split ℓ = −N (log 2π + 1) − (N/2) log |Σ| − Σ log |J| − Σ log c into its four terms.

    The Jacobian's term is what the others leave. Any other estimator has no terms.
    """
    if fit.estimator != "mle" or fit.log_likelihood is None or not fit.converged:
        return {}
    shocks = fit.residuals().to_numpy()
    count = len(shocks)
    terms = {
        "constant": -count * (np.log(2 * np.pi) + 1),
        "covariance": -count / 2 * np.linalg.slogdet(shocks.T @ shocks / count).logabsdet,
        "log_costs": -np.log(fit.costs()).sum(),
    }
    return terms | {"jacobian": fit.log_likelihood - sum(terms.values())}
