"""The estimators of the main table, and the elasticities at the paper's printed parameters."""

import pandas as pd

from blpmle.core.likelihood import Likelihood
from blpmle.core.estimators.moments import Moments
from blpmle.core.layout.panel import Panel
from blpmle.errors import SolverError
from blpmle.inputs import Specification
from replication.automobile.fits import (
    Fit,
    fit_gmm,
    fit_likelihood,
    implied,
    printed_starts,
    scattered,
)
from replication.automobile.specification import instruments, printed_start
from replication.published import PublishedLikelihood

SCATTERED = 3


def mle(model: Specification, scattered_starts: int = SCATTERED) -> Fit:
    """The correct likelihood, from BLP's estimates and from scattered starts."""
    starts = printed_starts(model, "blp_1995") | scattered(model, scattered_starts)
    return fit_likelihood(Likelihood, model, starts).checked()


def mle_published(model: Specification) -> Fit:
    """The published likelihood has several maxima. Starting at the printed one selects it."""
    starts = printed_starts(model, "mle_published")
    return fit_likelihood(PublishedLikelihood, model, starts).checked()


def gmm_ags(model: Specification) -> Fit:
    return fit_gmm("gmm_ags", model, centre_clusters=True).checked()


def gmm_cg(model: Specification) -> Fit:
    return fit_gmm("gmm_cg", model).checked()


def at_printed(model: Specification, column: str) -> pd.DataFrame:
    """Elasticities and markups at a printed θ, with δ inverted from the observed shares."""
    panel = Panel([model.sample])
    # The GMM criterion is the cheaper one, and is defined even where a cost is negative.
    (point,) = Moments(panel, [instruments(model)])([0], printed_start(model, column)[None])
    if not point.feasible:
        raise SolverError(f"The shares could not be inverted at the printed {column}.")
    return implied(f"printed_{column}", panel, point)
