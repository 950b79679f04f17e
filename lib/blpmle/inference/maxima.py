"""Putting the maxima of two likelihoods on an equal footing, so that they can be compared."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.layout import Array
from blpmle.errors import Notice, SolverError, warn
from blpmle.estimation.likelihood import likelihood_for
from blpmle.estimation.run import fitter_for
from blpmle.inference.comparison import require_same_data
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result, result_of
from blpmle.shocks import components_of


@dataclass(frozen=True, eq=False)
class Maximum:
    """A fit by maximum likelihood, seen at its maximum, before any correction for bias.

    Attributes:
        spec: The model and its data.
        result: The fit.
        likelihood_class: Returns the class of the likelihood. It raises an error for a variant that
            was loaded without its code, so it is called only when the class is needed.
    """

    spec: Specification
    result: Result
    likelihood_class: Callable[[], type[Likelihood]]

    @property
    def theta(self) -> Array:
        """The θ that maximises the likelihood, with shape (K,)."""
        return np.array(self.result.optima[0].theta)

    @property
    def log_likelihood(self) -> float:
        """ℓ at that θ."""
        return -self.result.optima[0].value

    @property
    def parameter_count(self) -> int:
        """The number of free parameters, with any absorbed effects.

        It leaves out the covariance of ξ and u, which every model has.
        """
        fixed = len(self.result.fixed_names(self.spec))
        effects = sum(equation.count for equation in self.spec.sample.effects)
        return len(self.result.parameters) - fixed + effects

    @property
    def omitted_shocks(self) -> np.ndarray:
        """A mask, with shape (2, N), of the singletons' shocks that the density leaves out."""
        for component in components_of(self.spec, self.result.settings):
            if component.fitted_exactly is not None:
                return component.fitted_exactly.T
        return np.zeros_like(self.spec.sample.exactly_fitted)

    def log_densities(self) -> Array:
        """Compute each row's contribution to ℓ, with shape (N,)."""
        likelihood = likelihood_for(self.spec, self.result.settings, self.likelihood_class())
        (point,) = likelihood([0], self.theta[None])
        return likelihood.log_densities(0, point)

    def with_singletons(self, where: Literal["in", "out"]) -> "Maximum":
        """Maximise again, with the rows that are fitted exactly "in" the density or "out" of it.

        Raises:
            SolverError: If that search does not converge.
        """
        settings = replace(self.result.settings, singletons=where, bias_correction=False)
        fitter = fitter_for(settings, self.likelihood_class)
        estimate = fitter.estimate(self.spec, settings, self.theta[None])
        if not estimate.best.converged:
            raise SolverError(
                "The fits have different singletons, and with those counted alike "
                f"{estimate.best.message}. Compare fits that absorb the same effects."
            )
        return replace(self, result=result_of(settings, estimate))


def comparable(first: Maximum, second: Maximum) -> tuple[Maximum, Maximum]:
    """Make two likelihoods into densities of the same shocks.

    A likelihood leaves out the shocks that its absorbed effects fit exactly. If the two leave out
    different shocks, both are maximised again with the singletons treated alike.

    Args:
        first: One fit's maximum.
        second: The other's.

    Returns:
        The two maxima, in the same order.

    Raises:
        InputError: If the fits are of different data.
        SolverError: If a search that is needed does not converge.
    """
    require_same_data(first.spec, second.spec)
    if _is_badly_biased(first) or _is_badly_biased(second):
        warn(
            Notice(
                "biased-maxima",
                "The test is between the likelihoods' maxima, and the absorbed effects bias a "
                "maximum by over a standard error, so the test can mislead. Rely on the corrected "
                "estimates and their errors, or absorb coarser groups.",
            )
        )
    if np.array_equal(first.omitted_shocks, second.omitted_shocks):
        return first, second
    if np.array_equal(first.spec.sample.exactly_fitted, second.spec.sample.exactly_fitted):
        return first.with_singletons("out"), second.with_singletons("out")
    return first.with_singletons("in"), second.with_singletons("in")


def _is_badly_biased(maximum: Maximum) -> bool:
    """Whether the correction for bias moved some θ by more than its standard error."""
    corrected = maximum.result.theta
    std_errors = maximum.result.std_errors[: len(corrected)]
    return bool((np.abs(corrected - maximum.theta) > std_errors).any())
