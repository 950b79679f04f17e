"""A fit's tables, built as data."""

import numpy as np
import pandas as pd
from scipy import stats

from blpmle.core.market.state import State
from blpmle.core.search.centring import Centring
from blpmle.estimation.findings import average_alpha
from blpmle.estimation.result import Result
from blpmle.inputs import Specification
from blpmle.postestimation.intervals import wald
from blpmle.postestimation.ratios import ChiSquared
from blpmle.reporting.report import Report, number

_TITLES = {
    "mle": "Maximum likelihood",
    "gmm": "Two-step GMM",
    "gmm_optimal": "GMM with optimal instruments",
}


def parameter_table(spec: Specification, result: Result, level: float) -> pd.DataFrame:
    std_errors = np.sqrt(np.diag(result.covariance))
    table = wald(result.parameters, std_errors, level, pd.Index(spec.names))
    positive = spec.nonlinear_names[
        Centring.of(spec.sample).frees_alpha : 1 + spec.sample.form.sigmas
    ]
    table.loc[positive, "lower"] = table.loc[positive, "lower"].clip(lower=0)
    return table


def optima_table(spec: Specification, result: Result) -> pd.DataFrame:
    mle = result.settings.method == "mle"
    return pd.DataFrame(
        {
            "log_likelihood" if mle else "objective": -end.value if mle else end.value,
            "converged": end.converged,
            "starts": tuple(end.starts),
            "gradient": end.gradient,
            "curvature": end.curvature,
            "message": end.message,
            **dict(zip(spec.nonlinear_names, end.theta, strict=True)),
        }
        for end in result.ends
    )


def hansen_test(result: Result) -> ChiSquared | None:
    """Under efficient weights the criterion is Hansen's (1982) J. None if nothing is left over."""
    spare = result.moments - len(result.parameters) + len(result.settings.fixed)
    if spare <= 0 or not result.feasible or not result.settings.efficient:
        return None
    return ChiSquared(result.best.value, spare, float(stats.chi2.sf(result.best.value, spare)))


def title(result: Result) -> str:
    name = result.settings.estimator
    if name == "gmm" and result.settings.steps == 1:
        return "One-step GMM"
    return _TITLES.get(name, f"Maximum likelihood, variant {name}")


def summary(spec: Specification, result: Result, state: State) -> Report:
    facts = [*_model(spec), *_search(result)]
    notes = [*result.warnings, *spec.warnings]
    heading = title(result) + ("" if result.best.converged else ": NOT CONVERGED")
    if not result.feasible:
        return Report(heading, facts, notes=notes)
    if Centring.of(spec.sample).matters:
        alpha, std_error = map(number, average_alpha(spec, result))
        facts.append(("Alpha", f"{alpha} ({std_error}) at the mean demographics; below, at zero"))
    sold = spec.sample.prices != 0
    markups = 1 - result.costs[sold] / spec.sample.prices[sold]
    facts += [
        ("Own elasticity", f"{state.own_elasticities().mean():.3f} on average"),
        ("Markup", f"{np.median(markups):.1%} of price at the median"),
    ]
    table = parameter_table(spec, result, 0.95)
    rows = [[str(name), *map(number, values)] for name, values in table.iterrows()]
    for k in np.flatnonzero(result.boundary):
        rows[k][2] = "boundary"
    for held in result.settings.fixed:
        rows[held][2] = "fixed"
    return Report(heading, facts, ["", "estimate", "std. error", "2.5%", "97.5%"], rows, notes)


def _model(spec: Specification) -> list[tuple[str, str]]:
    price = [f"price divided by {spec.income}"] * (spec.income is not None)
    price += ["lognormal price coefficient"] * spec.lognormal_price
    facts = [
        ("Data", f"{len(spec.index):,} products in {len(spec.market_ids):,} markets"),
        ("Demand", "; ".join([spec.demand, *price])),
    ]
    if spec.sample.form.sigmas:
        nodes = max(map(len, spec.sample.weights))
        facts.append(("Random", f"{spec.random}; {nodes:,} nodes"))
    if spec.demographics:
        pairs = (f"{term} with {formula}" for term, formula in spec.demographics.items())
        facts.append(("Demographics", "; ".join(pairs)))
    return [*facts, ("Log cost" if spec.log_costs else "Cost", spec.cost)]


def _search(result: Result) -> list[tuple[str, str]]:
    best, settings = result.best, result.settings
    starts = sum(len(end.starts) for end in result.ends)
    reached = f"yes, from {len(best.starts)} of {starts} start{'s' * (starts > 1)}"
    facts = [("Converged", reached if best.converged else f"NO: {best.message}")]
    if not result.feasible:
        return facts
    if settings.method == "mle":
        kind = "from the Hessian" if settings.std_errors == "hessian" else "clustered by market"
        return [*facts, ("Log-likelihood", f"{-best.value:.3f}"), ("Standard errors", kind)]
    test = hansen_test(result)
    verdict = "none: there are as many parameters as moments"
    if not settings.efficient:
        verdict = f"none: the weights are not efficient. The objective is {best.value:.4f}"
    if test is not None:
        verdict = f"{test.statistic:.3f} on {test.df} degrees of freedom, p = {test.p_value:.3f}"
    return [
        *facts,
        (
            "Moments",
            f"{result.moments} for {len(result.parameters) - len(settings.fixed)} parameters",
        ),
        ("Hansen's J", verdict),
        ("Standard errors", settings.std_errors),
    ]
