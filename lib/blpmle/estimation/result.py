"""What an estimator found, as plain data. With its specification, it is all that a fit holds."""

from dataclasses import dataclass, field

import numpy as np

from blpmle.core.sample import Array


@dataclass(frozen=True)
class Settings:
    """The choices that define an estimator, and that a refit must repeat."""

    method: str  # "mle" or "gmm"
    estimator: str  # the likelihood's name, "gmm" or "gmm_optimal"
    std_errors: str  # "hessian", "robust" or "clustered"
    inversion: str
    initial_update: bool = False


@dataclass(frozen=True)
class End:
    """Where some of the starts led."""

    theta: list[float]
    value: float  # −ℓ or the GMM criterion; infinite if no feasible point was found
    converged: bool
    message: str
    starts: list[int]
    gradient: float
    curvature: float


@dataclass(frozen=True, eq=False)
class Result:
    """If no point was feasible, every array of numbers is NaN."""

    settings: Settings
    ends: list[End]  # the first is the estimate
    parameters: Array  # (θ, β, γ)
    covariance: Array
    boundary: np.ndarray  # (K,) the σ at zero
    delta: Array  # (N,)
    costs: Array  # (N,) before any floor
    residuals: Array  # (2, N) ξ and u
    moments: int = 0
    instruments: dict[str, list[str]] = field(default_factory=dict)  # the excluded ones, by side
    warnings: list[str] = field(default_factory=list)
    influence: Array | None = None  # (N, K) leaving out each row moves θ so many standard errors
    influential: list[int] = field(default_factory=list)  # the rows that the warnings name

    @property
    def best(self) -> End:
        return self.ends[0]

    @property
    def theta(self) -> Array:
        return self.parameters[: len(self.boundary)]

    @property
    def feasible(self) -> bool:
        return bool(np.isfinite(self.parameters).all())
