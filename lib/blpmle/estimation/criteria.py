"""The GMM criterion that a fit's settings ask for, and how it weighs its moments."""

from blpmle.core.estimators.moments import Moments, Weighting
from blpmle.core.estimators.uncorrelated import Uncorrelated
from blpmle.core.layout import Batch, Sample
from blpmle.core.search.objective import COST_FLOOR
from blpmle.estimation.clusters import effect_shares
from blpmle.options.settings import Settings


def criterion_class(settings: Settings) -> type[Moments]:
    """The criterion with the moment E[ξ u] = 0, or the one without it."""
    return Uncorrelated if settings.uncorrelated else Moments


def weighting_for(sample: Sample, settings: Settings) -> Weighting:
    """How the covariance of the moments is estimated."""
    shares = settings.count_effects * effect_shares(sample, settings.clusters)
    demand, cost = 1 / (1 - shares)
    return Weighting(settings.clusters, settings.centre_clusters, (demand, cost), sample.exact)


def cost_floor(batch: Batch, settings: Settings) -> float:
    """The floor to which that criterion raises marginal costs before it takes their log.

    Args:
        batch: the fit's one sample.
        settings: the fit's.
    """
    return COST_FLOOR * float(criterion_class(settings).money_units(batch))
