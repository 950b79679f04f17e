"""`compare`: which of two fits the data prefer."""

import torch

from blpmle.errors import InputError
from blpmle.estimation.clusters import Clusters, read_clusters
from blpmle.fit import Fit
from blpmle.inference.comparison import Comparison, Side, compared


@torch.inference_mode(False)
def compare(fit: Fit, other: Fit, *, cluster: Clusters = None) -> Comparison:
    """A likelihood-ratio test if one fit's model nests the other's, and Vuong's test otherwise.

    Both must be fits of the same shares and prices, by maximum likelihood. Two ownership
    structures are not nested, so this tests conduct, with no instruments.

    cluster: the groups whose sums give Vuong's variance, as `fit_mle` takes them. By default they
    are the markets, or the series if the shocks of either fit persist.
    """
    for each in (fit, other):
        if not isinstance(each, Fit):
            raise InputError(f"`compare` takes two fits, not a {type(each).__name__}.")
        each._require_maximum(free=False)
    if fit.estimator != other.estimator:
        raise InputError(
            f"The fits use different likelihoods: {fit.estimator} and {other.estimator}."
        )
    first, second = (Side(x._spec, x._result, x._likelihood_class()) for x in (fit, other))
    return compared(first, second, None if cluster is None else read_clusters(fit._spec, cluster))
