"""What every estimator must be able to compute.

A `Fitter` does an estimator's work, and `results.estimators.Estimator` says what its results mean.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from blpmle.core.estimators.influence import Influence
from blpmle.core.estimators.procedures import Estimate
from blpmle.core.layout import Array, Codes
from blpmle.core.search.starts import natural_units
from blpmle.estimation.measurements.draft import Draft
from blpmle.inputs.specification import Specification
from blpmle.options.settings import Settings
from blpmle.results.result import Result

# A diagonal entry of the Cholesky factor that stopped at zero restarts at this many natural units.
RESTARTED_DIAGONAL = 0.1


class Fitter(ABC):
    """An estimator's computations.

    It holds only what `Settings` cannot, such as a user's class or another fit. So one fitter can
    fit a model again and again, on other draws or rows and with other settings.
    """

    @abstractmethod
    def estimate(self, spec: Specification, settings: Settings, starts: Array) -> Estimate:
        """Search for the estimate, and neither measure nor check anything more.

        Args:
            spec: the model, on the consumers that it is to use.
            settings: the estimator's options.
            starts: values of θ to search from, with shape (starts, K).

        Returns:
            The estimate, whose covariance may not be the one that a fit would report.
        """

    @abstractmethod
    def fit(
        self, spec: Specification, settings: Settings, starts: Array, progress: bool = False
    ) -> Result:
        """Search for the estimate, and then measure and check it.

        Args:
            spec, settings, starts: as for `estimate`.
            progress: whether a long search reports to standard error.

        Returns:
            The result, with its warnings.
        """

    @abstractmethod
    def influence_functions(self, draft: Draft) -> Array:
        """Each row's term in the error of θ, and then any survey's, with shape (N + M, K)."""

    @abstractmethod
    def leave_one_out(self, draft: Draft, examined: Codes) -> Influence:
        """How far leaving out rows would move the parameters at the `examined` positions."""

    @abstractmethod
    def covariance_off_bounds(self, draft: Draft, at_bound: np.ndarray) -> Array:
        """The covariance that counts the marked θ as estimated, although they ended at a bound."""


def with_cholesky_restart(search: Callable[[Array], Estimate], starts: Array) -> Estimate:
    """Run a search, and run it again with one more start if a Cholesky column stopped at zero.

    A column of the factor and its negative are one model. So where a diagonal entry stops at its
    bound of zero, the path goes on with the signs of the rest of its column reversed.

    Args:
        search: a function from starts to an estimate.
        starts: values of θ, with shape (starts, K).
    """
    estimate = search(starts)
    (sample,) = estimate.objective.batch.samples
    limits = estimate.objective.limits
    off_diagonal = sample.form.place("correlation")
    diagonals = sample.form.pairs[1]  # for each entry off the diagonal, its column's entry on it
    at_zero = estimate.best.boundary & limits.positive
    is_stopped = at_zero[diagonals] & ~limits.fixed[off_diagonal]
    if not is_stopped.any():
        return estimate

    restart = estimate.best.point.theta.copy()
    restart[off_diagonal] *= np.where(is_stopped, -1, 1)
    stopped = diagonals[is_stopped]
    restart[stopped] = RESTARTED_DIAGONAL * natural_units(sample)[stopped]
    return search(np.vstack([starts, restart]))
