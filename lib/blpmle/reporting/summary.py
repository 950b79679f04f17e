"""A fit's tables, built as data."""

import numpy as np
import pandas as pd
from scipy import stats

from blpmle.core.market.state import State
from blpmle.core.search.centring import Centring
from blpmle.estimation.bounds import limits_of
from blpmle.estimation.clusters import uncounted_effects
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
    table = wald(result.parameters, std_errors, level, pd.Index(result.names(spec)))
    limits, size = limits_of(spec, result.settings.bounds), len(result.theta)
    limits.positive[0] = not Centring.of(spec.sample).frees_alpha and result.theta[0] > 0
    lower, upper = np.full(len(table), -np.inf), np.full(len(table), np.inf)
    lower[:size], upper[:size] = (
        np.where(limits.positive, limits.lower.clip(0), limits.lower),
        limits.upper,
    )
    for k, name in enumerate(result.settings.law_names, len(spec.names)):
        lower[k], upper[k] = (-1, 1) if name != "df" else (0, np.inf)
    table["lower"], table["upper"] = (
        np.maximum(table["lower"], lower),
        np.minimum(table["upper"], upper),
    )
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
        for end in result.optima
    )


def hansen_test(spec: Specification, result: Result) -> ChiSquared | None:
    """Under efficient weights the criterion is Hansen's (1982) J. None if nothing is left over."""
    spare = result.moments - len(result.parameters) + len(result.settings.fixed)
    if spare <= 0 or not result.feasible or not result.settings.efficient:
        return None
    statistic = result.best.value
    if result.settings.count_effects:
        statistic *= 1 - max(uncounted_effects(spec.sample, result.settings.clusters)) / len(
            spec.index
        )
    return ChiSquared(statistic, spare, float(stats.chi2.sf(statistic, spare)))


def title(result: Result) -> str:
    name = result.settings.estimator
    if name == "gmm" and result.settings.steps == 1:
        return "One-step GMM"
    return _TITLES.get(name, f"Maximum likelihood, variant {name}")


def summary(spec: Specification, result: Result, state: State) -> Report:
    facts = [*_model(spec), *_search(spec, result)]
    notes = [*result.warnings, *spec.warnings]
    heading = title(result) + ("" if result.best.converged else ": NOT CONVERGED")
    if not result.feasible:
        return Report(heading, facts, notes=notes)
    if Centring.of(spec.sample).matters:
        alpha, std_error = map(number, average_alpha(spec, result))
        facts.append(("Alpha", f"{alpha} ({std_error}) at the mean demographics; below, at zero"))
    facts.append(("Own elasticity", f"{state.own_elasticities().mean():.3f} on average"))
    if spec.owned:
        sold = spec.sample.prices != 0
        markups = 1 - state.costs[sold] / spec.sample.prices[sold]
        facts.append(("Markup", f"{np.median(markups):.1%} of price at the median"))
    table = parameter_table(spec, result, 0.95)
    rows = [[str(name), *map(number, values)] for name, values in table.iterrows()]
    for k, word in held_parameters(spec, result).items():
        rows[k][2] = word
    return Report(heading, facts, ["", "estimate", "std. error", "2.5%", "97.5%"], rows, notes)


def held_parameters(spec: Specification, result: Result) -> dict[int, str]:
    """What stands in place of a standard error, by position."""
    words = dict.fromkeys(result.on_boundary(spec), "boundary")
    words |= dict.fromkeys(result.fixed_names(spec), "fixed")
    return {result.names(spec).index(name): word for name, word in words.items()}


def _model(spec: Specification) -> list[tuple[str, str]]:
    price = [f"price divided by {spec.income}"] * (spec.income is not None)
    price += ["lognormal price coefficient"] * spec.lognormal_price
    facts = [
        ("Data", f"{len(spec.index):,} products in {len(spec.market_ids):,} markets"),
        ("Demand", "; ".join([spec.demand, *price])),
    ]
    if spec.sample.form.sigmas:
        nodes = max(map(len, spec.sample.weights))
        facts.append(
            (
                "Random",
                f"{spec.random}; {'correlated; ' * bool(spec.sample.form.pairs)}{nodes:,} nodes",
            )
        )
    if spec.demographics:
        pairs = (f"{term} with {formula}" for term, formula in spec.demographics.items())
        facts.append(("Demographics", "; ".join(pairs)))
    if spec.nests is not None:
        facts.append(("Nests", spec.nests))
    facts.append(("Log cost" if spec.log_costs else "Cost", spec.cost or "none: demand alone"))
    counts = dict(zip(("demand", "cost"), (e.count for e in spec.sample.effects), strict=True))
    absorbed = [f"{text} in {side} ({counts[side]:,})" for side, text in spec.absorb.items()]
    return facts + [("Absorbed", "; ".join(absorbed))] * bool(absorbed)


def _search(spec: Specification, result: Result) -> list[tuple[str, str]]:
    best, settings = result.best, result.settings
    starts = sum(len(end.starts) for end in result.optima)
    reached = f"yes, from {len(best.starts)} of {starts} start{'s' * (starts > 1)}"
    facts = [("Converged", reached if best.converged else f"NO: {best.message}")]
    if not result.feasible:
        return facts
    if settings.method == "mle":
        kind = (
            "from the Hessian" if settings.clusters is None else f"clustered by {settings.cluster}"
        )
        if settings.law_names:
            law = "Student" if settings.shocks == "student" else "normal"
            facts.append(
                ("Shocks", f"{law}, {'persistent' if settings.persistence else 'independent'}")
            )
        if settings.bias_correction:
            facts.append(
                ("Bias correction", f"on; without it alpha is {number(result.optima[0].theta[0])}")
            )
        return [*facts, ("Log-likelihood", f"{-best.value:.3f}"), ("Standard errors", kind)]
    test = hansen_test(spec, result)
    strength = [f"{x:.1f} for {name.replace('_', ' ')}" for name, x in result.first_stage.items()]
    kind = "robust" if settings.clusters is None else f"clustered by {settings.cluster}"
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
        *[("First-stage F", "; ".join(strength))] * bool(strength),
        ("Standard errors", kind + ", counting the effects" * settings.count_effects),
    ]
