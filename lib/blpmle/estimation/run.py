"""Fitting one model by any estimator."""

from collections.abc import Callable
from functools import partial

from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.layout import Array
from blpmle.estimation.fitter import Fitter
from blpmle.estimation.gmm import GMMFitter
from blpmle.estimation.likelihood import LikelihoodFitter
from blpmle.estimation.sampler import fit_with_sampler
from blpmle.inputs.specification import Specification
from blpmle.options.settings import Settings
from blpmle.results.result import Result


def fit_model(
    fitter: Fitter, spec: Specification, settings: Settings, starts: Array, progress: bool
) -> tuple[Specification, Result]:
    """Fit a model, and draw its consumers first if it has a population to draw them from.

    Args:
        fitter: the estimator.
        spec: the model.
        settings: the estimator's options.
        starts: values of θ to search from, with shape (starts, K).
        progress: whether a long search reports to standard error.

    Returns:
        The model on the consumers that the fit used, and the result.
    """
    fit = partial(fitter.fit, progress=progress)
    if spec.population is None:
        return spec, fit(spec, settings, starts)
    return fit_with_sampler(fit, spec, settings, starts)


def fitter_for(settings: Settings, likelihood: Callable[[], type[Likelihood]]) -> Fitter:
    """The fitter that repeats a finished fit, on other data or other draws.

    Weights or instruments that came from another fit are not kept, so a refit makes its own.

    Args:
        settings: the finished fit's options.
        likelihood: a function that gives the fit's class of likelihood. It is called only if the
            estimator has one, so it may raise an error if the class is unknown.
    """
    if settings.method == "mle":
        return LikelihoodFitter(likelihood())
    return GMMFitter()
