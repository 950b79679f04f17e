"""The choices that define an estimator."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import pandas as pd

from blpmle.core.layout import Codes


@dataclass(frozen=True, eq=False)
class Settings:
    """The choices that define an estimator, and that a refit must repeat."""

    method: str  # "mle" or "gmm"
    estimator: str  # the likelihood's name, "gmm" or "gmm_optimal"
    std_errors: str  # "hessian", "robust" or "clustered"
    inversion: Literal["newton", "squarem"]
    initial_update: bool = False
    steps: int = 2
    centre_clusters: bool = False
    fixed: list[int] = field(default_factory=list)  # the θ held at given values
    borrowed: bool = False  # whether the weights or the instruments came from another fit
    law: dict[str, Any] = field(default_factory=dict)  # the options that its parts read
    law_names: list[str] = field(default_factory=list)
    bias_correction: bool = False
    fixed_law: dict[str, float] = field(default_factory=dict)
    bounds: dict[str, list[float | None]] = field(default_factory=dict)
    count_effects: bool = False  # whether GMM's errors count the absorbed degrees of freedom
    cluster: str | None = None  # what the clusters are called
    clusters: Codes | None = None  # (N,)
    checked: bool = True  # False for a first estimate that nobody reads
    known_zeros: bool = False  # whether the errors treat a θ that ends at zero as known
    uncorrelated: bool = False  # whether GMM has the moment E[ξ u] = 0
    exogenous: list[str] = field(default_factory=list)  # what GMM takes as its own instrument

    def take(self, rows: Codes) -> "Settings":
        """For those rows of the data. An option of the law with a value for each is a table."""
        tables = {k: x.iloc[rows] for k, x in self.law.items() if isinstance(x, pd.DataFrame)}
        clusters = None if self.clusters is None else self.clusters[rows]
        return replace(self, law=self.law | tables, clusters=clusters)

    @property
    def persistence(self) -> bool:
        return bool(self.law.get("persistence"))

    @property
    def efficient(self) -> bool:
        """Whether GMM's last weights are the inverse covariance of its moments."""
        return self.steps > 1 or self.initial_update or self.borrowed or self.estimator != "gmm"
