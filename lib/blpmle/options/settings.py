"""What the options of a fit come to, once they have been matched with the data."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal, Self

from blpmle.options.fits import CommonChoices, GMMChoices, LikelihoodChoices

if TYPE_CHECKING:
    import pandas as pd

    from blpmle.core.layout import Codes

# Marks a field that the JSON of a saved fit leaves out.
_NOT_IN_JSON = {"saved": False}


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings(CommonChoices, LikelihoodChoices, GMMChoices):
    """Everything that defines an estimator, and that a refit must repeat.

    It inherits the options that need no data, such as `steps` and `shocks`. A field that is only
    for the other estimator keeps its default.

    Attributes:
        method: "mle" or "gmm".
        estimator: the name that users see: the likelihood's, "gmm" or "gmm_optimal".
        std_errors: "hessian", "robust" or "clustered".
        cluster: what the clusters are called.
        clusters: each row's cluster, with shape (rows,).
        fixed: the positions in θ of the parameters that are held at given values.
        bounds: a lower and an upper bound by parameter name, with None for a side that is open.
        checked: False for a preliminary estimate that nobody reads, and that needs no checks.
        variance_columns: the terms of the `variance` formulas, with a row for each product and a
            column for each slope, under the slope's name.
        singletons: whether the likelihood counts the rows that effects fit exactly ("in") or leaves
            them "out". With None, the distribution of the shocks decides.
        distribution_names: the names of the parameters of the shocks' distribution, such as df.
        fixed_distribution: the values at which any of those parameters are held, by name.
        bias_correction: whether the likelihood is corrected for the bias of absorbed effects.
        count_effects: whether GMM's errors count the degrees of freedom that effects take.
        uses_other_fit: whether GMM's first weights or its instruments came from another fit.
        exogenous: the endogenous regressors that GMM takes as their own instruments.
    """

    method: str
    estimator: str
    std_errors: str
    cluster: str | None = None
    clusters: Codes | None = field(default=None, metadata=_NOT_IN_JSON)
    fixed: list[int] = field(default_factory=list)
    bounds: dict[str, list[float | None]] = field(default_factory=dict)
    checked: bool = field(default=True, metadata=_NOT_IN_JSON)

    variance_columns: pd.DataFrame | None = field(default=None, metadata=_NOT_IN_JSON)
    singletons: Literal["in", "out"] | None = None
    distribution_names: list[str] = field(default_factory=list)
    fixed_distribution: dict[str, float] = field(default_factory=dict)
    bias_correction: bool = False

    count_effects: bool = False
    uses_other_fit: bool = False
    exogenous: list[str] = field(default_factory=list)

    def take(self, rows: Codes) -> Self:
        """The settings for some rows of the data, given by their positions."""
        clusters = None if self.clusters is None else self.clusters[rows]
        columns = None if self.variance_columns is None else self.variance_columns.iloc[rows]
        return replace(self, clusters=clusters, variance_columns=columns)
