"""GMM by the recipe of Conlon and Gortmaker (2020): many draws, then optimal instruments."""

from dataclasses import replace

from blpmle.core.estimators.procedures import optimal_gmm
from blpmle.core.estimators.moments import Weighting
from blpmle.inputs import Specification
from blpmle.integration import halton
from replication.automobile.fits import Fit, fit_gmm
from replication.automobile.specification import fresh_draws, specification
from replication.seeds import SEEDS

DRAWS = 10_000


def halton_model(draws: int = DRAWS) -> Specification:
    return specification(fresh_draws(halton, draws, SEEDS["automobile_halton"]))


def first_stage(model: Specification) -> Fit:
    """`gmm_cg`, on the model's draws."""
    return fit_gmm("gmm_halton", model).checked()


def gmm_optimal(first: Fit) -> Fit:
    """One more step, with instruments and clustered weights computed at the first estimate."""
    weighting = Weighting(first.model.clusters)
    (estimate,) = optimal_gmm(first.objective.panel, [first.estimate], weighting)
    return replace(first, estimator="gmm_optimal", estimate=estimate).checked()
