"""Where the likelihoods peak: under each combination of the slips, and from many starts."""

import pandas as pd

from blpmle import Model
from blpmle.core.likelihood import Likelihood
from replication.automobile import rows
from replication.automobile.specification import PRINTED, printed
from replication.checking import fewer_checks
from replication.published import NoLogCostTerm, PrintedSign, PublishedLikelihood
from replication.seeds import SEEDS

VARIANTS = (Likelihood, PrintedSign, NoLogCostTerm, PublishedLikelihood)
SCATTERED = 8


@fewer_checks()
def slips(model: Model) -> pd.DataFrame:
    """A row for each variant and parameter. All start at the printed MLE."""
    frames = []
    for variant in VARIANTS:
        fit = model.fit_mle(printed("mle_published"), 1, likelihood=variant, progress=False)
        table = rows.parameters(variant.name, rows.converged(fit)).drop(columns="std_error_by_year")
        frames.append(
            table.assign(
                log_likelihood=fit.log_likelihood,
                nonpositive_costs=(fit.costs() <= 0).sum(),
                mean_own_elasticity=fit.own_elasticities().mean(),
                median_markup=fit.markups(relative=True).median(),
            )
        )
    return pd.concat(frames, ignore_index=True)


@fewer_checks()
def ends(variant: type[Likelihood], model: Model) -> pd.DataFrame:
    """A row for each distinct end, from every printed column and from scattered starts.

    Maxima come first, from the highest down. An end that is not one is kept, with its message.
    """
    starts, seed = [printed(column) for column in PRINTED], SEEDS["automobile_starts"]
    fit = model.fit_mle(starts, len(starts) + SCATTERED, seed, likelihood=variant, progress=False)
    table = rows.ends(fit, list(PRINTED.values()))
    table.insert(0, "rank", table.index + 1)
    table.insert(0, "estimator", variant.name)
    return table
