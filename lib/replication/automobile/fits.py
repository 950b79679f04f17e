"""One estimator's fit to the automobile data, and the rows that it adds to the result files."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from blpmle.core.estimators.procedures import Estimate, maximum_likelihood, two_step_gmm
from blpmle.core.likelihood import Likelihood
from blpmle.core.estimators.moments import Moments, Weighting
from blpmle.core.search.objective import Point
from blpmle.core.layout.panel import Panel
from blpmle.core.layout.sample import Array
from blpmle.core.search.multistart import Optimum
from blpmle.core.search.starts import scattered_starts
from blpmle.errors import SolverError
from blpmle.inputs import Specification
from replication.automobile.specification import instruments, printed_start
from replication.elasticities import own_elasticities
from replication.seeds import SEEDS

Starts = dict[str, Array]  # values of θ, by a description of where they come from

PRINTED = {
    "blp_1995": "printed BLP",
    "gmm_ags": "printed AGS",
    "gmm_optimal": "printed CG",
    "mle_published": "printed MLE",
}


@dataclass(frozen=True)
class Fit:
    """An estimate, with the model it belongs to and the starts that were tried."""

    estimator: str
    model: Specification
    objective: Likelihood | Moments
    starts: Starts
    estimate: Estimate

    def checked(self) -> "Fit":
        """The fit itself, unless it failed to converge."""
        if not self.estimate.best.converged:
            raise SolverError(f"{self.estimator} did not converge: {self.estimate.best.message}")
        return self

    def parameters(self) -> pd.DataFrame:
        """A row for each parameter. A likelihood's errors are also given clustered by year."""
        estimate, by_year = self.estimate, np.full(len(self.model.names), np.nan)
        if estimate.information is not None:
            covariance = estimate.information.covariance(estimate.best.boundary, clustered=True)
            by_year = np.sqrt(np.diag(covariance))
        return pd.DataFrame(
            {
                "estimator": self.estimator,
                "parameter": self.model.names,
                "estimate": estimate.parameters,
                "std_error": estimate.std_errors,
                "std_error_by_year": by_year,
            }
        )

    def products(self) -> pd.DataFrame:
        """A row for each row of the data, with what the estimate implies for it."""
        point = self.estimate.best.point
        xi, u = point.residuals.numpy()
        return implied(self.estimator, self.objective.panel, point).assign(xi=xi, u=u)

    def summary(self) -> dict[str, object]:
        """The evidence that the estimate is an optimum, and the averages that it implies."""
        products = self.products()
        return {
            "estimator": self.estimator,
            **describe(self.objective, self.estimate.best, self.starts),
            "starts_tried": len(self.starts),
            "draws": len(self.model.sample.weights[0]),
            "moments": self.estimate.moments or np.nan,
            "mean_own_elasticity": products["own_elasticity"].mean(),
            "mean_markup": products["markup"].mean(),
            "median_markup": products["markup"].median(),
        }


def printed_starts(model: Specification, *columns: str) -> Starts:
    """θ from the named columns of the paper's table."""
    return {PRINTED[column]: printed_start(model, column) for column in columns}


def scattered(model: Specification, count: int) -> Starts:
    """Starts that depend on the data's units alone. A longer list extends a shorter one."""
    starts = scattered_starts(model.sample, count, SEEDS["automobile_starts"])
    return {f"scattered {number}": start for number, start in enumerate(starts, 1)}


def fit_likelihood(variant: type[Likelihood], model: Specification, starts: Starts) -> Fit:
    likelihood = variant(Panel([model.sample]))
    (estimate,) = maximum_likelihood(likelihood, [np.array(list(starts.values()))])
    return Fit(variant.name, model, likelihood, starts, estimate)


def fit_gmm(estimator: str, model: Specification, centre_clusters: bool = False) -> Fit:
    """Two-step GMM from BLP's estimates, with both steps' weights clustered by car model."""
    starts = printed_starts(model, "blp_1995")
    moments = Moments(Panel([model.sample]), [instruments(model)])
    weighting = Weighting(model.clusters, centre_clusters)
    begin = [np.array(list(starts.values()))]
    (estimate,) = two_step_gmm(moments, begin, weighting, initial_update=True)
    return Fit(estimator, model, moments, starts, estimate)


def describe(
    objective: Likelihood | Moments, optimum: Optimum, starts: Sequence[str] | Starts
) -> dict[str, object]:
    """Where a search ended. Gradient and curvature are in the search's natural units."""
    names, value = list(starts), optimum.point.value
    is_likelihood = isinstance(objective, Likelihood)
    return {
        "log_likelihood": -value if is_likelihood else np.nan,
        "objective": np.nan if is_likelihood else value,
        "converged": optimum.converged,
        "message": optimum.message,
        "gradient": optimum.gradient_norm,
        "curvature": optimum.curvature,
        "nonpositive_costs": int((optimum.point.terms.costs <= 0).sum()),
        "start": "; ".join(names[number] for number in optimum.starts),
    }


def implied(estimator: str, panel: Panel, point: Point) -> pd.DataFrame:
    """Each row's own-price elasticity and its markup (p − c) / p, before any floor on costs."""
    (elasticities,) = own_elasticities(panel, point.theta[None], point.terms.outcomes[:1])
    return pd.DataFrame(
        {
            "estimator": estimator,
            "row": np.arange(len(elasticities)),
            "own_elasticity": elasticities,
            "markup": 1 - point.terms.costs.numpy() / panel.samples[0].prices,
        }
    )
