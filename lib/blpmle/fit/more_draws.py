"""The refit on more integration nodes, by which `Fit.diagnose` measures simulation error."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from blpmle.core.estimators.likelihood import Likelihood
from blpmle.diagnostics.verdicts import Refit
from blpmle.draws.finer import finer_nodes, finer_size
from blpmle.errors import InputError
from blpmle.estimation.demand_alone import without_supply
from blpmle.estimation.run import fitter_for
from blpmle.estimation.sampler import tilted_at
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result

if TYPE_CHECKING:
    from blpmle.model import Model


def refit_with_more_draws(
    spec: Specification,
    result: Result,
    likelihood_class: Callable[[], type[Likelihood]],
    more_draws: "bool | Model",
    progress: bool,
) -> Refit | str:
    """Repeat a fit on more nodes, with one search that starts at its estimate.

    Args:
        spec: The model and its data.
        result: The fit.
        likelihood_class: Returns the class of the fit's likelihood, if the estimator asks for it.
        more_draws: As `Fit.diagnose` takes it.
        progress: Whether a long search shows its progress.

    Returns:
        The refit, or the reason why there is none.

    Raises:
        InputError: If `more_draws` is neither a bool nor the same model.
    """
    if more_draws is False:
        return "no refit was asked for"
    if result.settings.uses_other_fit:
        return "the fit's weights or instruments came from another fit"
    if more_draws is True:
        finer = _with_more_nodes(spec, result)
    else:
        finer = tilted_at(_same_model(spec, more_draws), result.theta)
    if isinstance(finer, str):
        return finer

    settings = replace(result.settings, checked=False)
    if not finer.has_rows_of(spec):
        # The user's model has the rows in another order. They are matched by the rank of the share.
        ranks = np.argsort(np.argsort(finer.sample.shares))
        settings = settings.take(np.argsort(spec.sample.shares)[ranks])
    fitter = fitter_for(settings, likelihood_class)
    refit = fitter.fit(finer, settings, result.theta[None], progress)
    return Refit(refit, finer.sample.most_consumers)


def _with_more_nodes(spec: Specification, result: Result) -> Specification | str:
    """Return the same model on more nodes, or the reason why there can be no more."""
    if spec.population is not None:
        size = finer_size(spec.sample)
        if size is None:
            return "more draws would pass the limits on size"
        return tilted_at(spec, result.theta, size)
    sample = finer_nodes(spec.sample, True)
    return sample if isinstance(sample, str) else replace(spec, sample=sample)


def _same_model(spec: Specification, model: object) -> Specification:
    """Return the specification of the user's model, which may differ only in its consumers."""
    other: Specification | None = getattr(model, "_specification", None)
    if other is not None and not spec.form.supply:
        other = without_supply(other)
    if (
        other is None
        or (other.names, other.form, other.absorb) != (spec.names, spec.form, spec.absorb)
        or not np.array_equal(np.sort(other.sample.shares), np.sort(spec.sample.shares))
    ):
        raise InputError(
            "`more_draws` must be True, False, or a Model with the same products and formulas."
        )
    return other
