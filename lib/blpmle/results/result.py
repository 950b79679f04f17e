"""What an estimator found, as plain data. With its specification, it is all that a fit holds."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from blpmle.core.estimators.procedures import Estimate
from blpmle.core.layout import Array
from blpmle.core.search.multistart import Optimum
from blpmle.core.search.status import Ending
from blpmle.inputs.specification import Specification
from blpmle.options.settings import Settings


@dataclass(frozen=True, kw_only=True)
class End(Ending):
    """Where some of the starts led."""

    theta: list[float]
    value: float  # −ℓ or the GMM criterion; infinite if no feasible point was found


class Agreement(NamedTuple):
    """A likelihood's test against one GMM step from it."""

    statistic: float
    df: float
    p_value: float  # NaN if the instruments are weak and it does not reject
    alpha: float  # the average consumer's, after that step
    std_error: float
    weak: float  # one or zero


@dataclass(frozen=True, eq=False)
class Result:
    """If no point was feasible, every array of numbers is NaN."""

    settings: Settings
    ends: list[End]  # the first is the estimate
    parameters: Array  # θ, β, γ, and any of the law
    covariance: Array
    boundary: np.ndarray  # (K,) the σ at zero, and any other θ at a bound
    delta: Array  # (N,)
    costs: Array  # (N,) before any floor
    residuals: Array  # (2, N) ξ and u
    moments: int = 0
    instruments: dict[str, list[str]] = field(default_factory=dict)  # the excluded ones, by side
    warnings: list[str] = field(default_factory=list)
    influence: Array | None = None  # (N, K) leaving out each row moves θ so many standard errors
    influential: list[int] = field(default_factory=list)  # the rows that the warnings name
    law_boundary: list[str] = field(default_factory=list)
    first_stage: dict[str, float] = field(default_factory=dict)
    uncorrected: list[End] = field(default_factory=list)  # the ends before a bias correction
    zero_errors: Array | None = None  # (K,) of a θ at zero, or of its square if it is `squared`
    pulls: Array | None = None  # (N + M, K) each row's part in the error of θ, and a survey's
    micro: Array | None = None  # (M, 2) the model's value of each, and the survey's standard error
    agreement: list[Agreement] = field(default_factory=list)  # on both sides, and on demand
    # The simulation errors or, where they are known to be negligible, how to measure them.
    simulation: Array | Callable[[], Array] | None = None

    def names(self, spec: Specification) -> list[str]:
        return [*spec.names, *self.settings.law_names]

    def on_boundary(self, spec: Specification) -> list[str]:
        return [spec.form.names[k] for k in np.flatnonzero(self.boundary)] + self.law_boundary

    def fixed_names(self, spec: Specification) -> list[str]:
        return [*(spec.form.names[k] for k in self.settings.fixed), *self.settings.fixed_law]

    @property
    def optima(self) -> list[End]:
        """The ends of the search for an optimum."""
        return self.uncorrected or self.ends

    @property
    def best(self) -> End:
        return self.ends[0]

    @property
    def theta(self) -> Array:
        return self.parameters[: len(self.boundary)]

    @property
    def std_errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @cached_property
    def simulation_errors(self) -> Array:
        found = self.simulation() if callable(self.simulation) else self.simulation
        if found is None:
            return self.parameters * np.nan
        missing = np.isnan(self.std_errors) & found.any()
        if self.zero_errors is not None:  # a σ that is only near zero keeps its own
            missing[: len(self.theta)] &= np.isnan(self.zero_errors) | (self.theta == 0)
        return np.where(missing, np.nan, found)

    @property
    def simulation_ratios(self) -> Array:
        """Those errors over the standard errors, with zeros for any that cannot matter."""
        if callable(self.simulation):
            return np.zeros(len(self.parameters))
        return np.nan_to_num(self.simulation_errors / self.std_errors, posinf=np.inf)

    @property
    def held(self) -> np.ndarray:
        """(K,) the θ that the standard errors treat as known."""
        return self.boundary | np.isin(np.arange(len(self.boundary)), self.settings.fixed)

    @property
    def feasible(self) -> bool:
        return bool(np.isfinite(self.parameters).all())


def result_of(settings: Settings, estimate: Estimate) -> Result:
    point = estimate.best.point
    # The last θ that a failed search tried is not an estimate.
    keep = 1.0 if point.feasible and np.isfinite(estimate.parameters).all() else np.nan
    missing = 0 if point.feasible else len(settings.law_names)  # such a point has no law
    held = np.zeros(0) if estimate.information is None else estimate.information.law_held
    at_bound = [name for name, is_held in zip(settings.law_names, held, strict=False) if is_held]
    return Result(
        settings=settings,
        ends=[_end(optimum) for optimum in estimate.optima],
        parameters=np.pad(estimate.parameters, (0, missing)) * keep,
        covariance=np.pad(estimate.covariance, (0, missing)) * keep,
        boundary=estimate.best.boundary,
        delta=point.terms.outcomes[0].numpy() * keep,
        costs=point.terms.costs.numpy() * keep,
        residuals=point.residuals.numpy() * keep,
        moments=estimate.moments,
        zero_errors=estimate.zero_errors,
        law_boundary=[name for name in at_bound if name not in settings.fixed_law],
        uncorrected=list(map(_end, estimate.first_step if settings.bias_correction else ())),
    )


def _end(optimum: Optimum) -> End:
    ending = {each.name: getattr(optimum, each.name) for each in fields(Ending)}
    return End(theta=optimum.point.theta.tolist(), value=float(optimum.point.value), **ending)
