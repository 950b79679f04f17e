"""Where the likelihoods peak: under each combination of the slips, and from many starts."""

import pandas as pd

from blpmle.core.likelihood import Likelihood
from blpmle.core.layout.panel import Panel
from blpmle.core.search.multistart import minimise
from blpmle.inputs import Specification
from replication.automobile.fits import (
    PRINTED,
    describe,
    fit_likelihood,
    printed_starts,
    scattered,
)
from replication.published import NoLogCostTerm, PrintedSign, PublishedLikelihood

VARIANTS = (Likelihood, PrintedSign, NoLogCostTerm, PublishedLikelihood)
SCATTERED = 8


def slips(model: Specification) -> pd.DataFrame:
    """A row for each variant and parameter. All start at the printed MLE."""
    starts, frames = printed_starts(model, "mle_published"), []
    for variant in VARIANTS:
        fit = fit_likelihood(variant, model, starts).checked()
        summary = fit.summary()
        shown = ("log_likelihood", "nonpositive_costs", "mean_own_elasticity", "median_markup")
        frames.append(fit.parameters().assign(**{name: summary[name] for name in shown}))
    return pd.concat(frames, ignore_index=True)


def ends(variant: type[Likelihood], model: Specification) -> pd.DataFrame:
    """A row for each distinct end, from every printed column and from scattered starts.

    Maxima come first, from the highest down. An end that is not one is kept, with its message.
    """
    starts = printed_starts(model, *PRINTED) | scattered(model, SCATTERED)
    likelihood = variant(Panel([model.sample]))
    (optima,) = minimise(likelihood, [list(starts.values())])
    rows = [
        {
            "estimator": variant.name,
            "rank": rank,
            **dict(zip(model.nonlinear_names, optimum.point.theta, strict=True)),
            **describe(likelihood, optimum, starts),
            "starts": len(optimum.starts),
        }
        for rank, optimum in enumerate(optima, 1)
    ]
    return pd.DataFrame(rows).drop(columns="objective")
