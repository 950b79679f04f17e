"""A fit's tables, built as data."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import stats

from blpmle.checks.cost_edge import has_poles
from blpmle.checks.precision import average_alpha
from blpmle.core.estimators.zeros import squared
from blpmle.core.layout import ALPHA
from blpmle.core.market.state import State
from blpmle.core.search.centring import Centring
from blpmle.draws.sampling import ENOUGH
from blpmle.errors import counted
from blpmle.estimation.bounds import domain
from blpmle.estimation.clusters import effect_shares
from blpmle.inference.intervals import wald
from blpmle.inference.likelihood_ratios import ChiSquared
from blpmle.inputs.specification import Specification
from blpmle.reporting.report import Report, number
from blpmle.results.result import Result
from blpmle.shocks import parts_of

_TITLES = {
    "mle": "Maximum likelihood",
    "gmm": "Two-step GMM",
    "gmm_optimal": "GMM with optimal instruments",
}


def parameter_table(spec: Specification, result: Result, level: float) -> pd.DataFrame:
    table = wald(result.parameters, result.std_errors, level, pd.Index(result.names(spec)))
    lower, upper = (table[side].to_numpy(copy=True) for side in ("lower", "upper"))
    if not result.settings.known_zeros:
        # Near zero it is σ² that is normal, and its interval reaches zero twice as soon.
        own = lower[: len(result.theta)]
        near = squared(spec.form) & (own < result.theta / 2) & (own > 0)
        own[near & ~np.isin(spec.form.names, list(result.settings.bounds))] = 0.0
    if result.zero_errors is not None:
        power, names = 1 + squared(spec.form), table.index[: len(result.theta)]
        reach = wald(result.theta**power, result.zero_errors, level, names)
        ends = reach["upper"].to_numpy() ** (1 / power)
        at_zero = np.flatnonzero(~np.isnan(ends))
        lower[at_zero], upper[at_zero] = 0.0, ends[at_zero]
    bounds = dict(
        zip(spec.form.names, np.transpose(domain(spec, result.settings.bounds)), strict=True)
    )
    bounds |= {
        name: part.bounds for part in parts_of(spec, result.settings.law) for name in part.names
    }
    least, most = np.transpose([bounds.get(name, (-np.inf, np.inf)) for name in table.index])
    inside = least <= result.parameters  # GMM's α can be negative
    table["lower"], table["upper"] = np.where(
        inside, np.clip([lower, upper], least, most), [lower, upper]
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
            **dict(zip(spec.form.names, end.theta, strict=True)),
        }
        for end in result.optima
    )


def micro_table(spec: Specification, result: Result) -> pd.DataFrame | None:
    if (survey := spec.sample.survey) is None or result.micro is None:
        return None
    columns = ["value", "model", "std_error"]
    return pd.DataFrame(np.c_[survey.values, result.micro], survey.labels, columns)


def hansen_test(spec: Specification, result: Result) -> ChiSquared | None:
    """Under efficient weights the criterion is Hansen's (1982) J. None if nothing is left over."""
    spare = result.moments - len(result.parameters) + len(result.settings.fixed)
    if spare <= 0 or not result.feasible or not result.settings.efficient:
        return None
    statistic = result.best.value
    if result.settings.count_effects:
        statistic *= 1 - float(effect_shares(spec.sample, result.settings.clusters).max())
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
    if result.agreement:
        facts += _agreement(spec, result)
    facts.append(("Own elasticity", f"{state.own_elasticities().mean():.3f} on average"))
    if spec.owned:
        sold = spec.sample.prices != 0
        markups = 1 - state.costs[sold] / spec.sample.prices[sold]
        facts.append(("Markup", f"{np.median(markups):.1%} of price at the median"))
    if (micro := micro_table(spec, result)) is not None:
        for k, (label, row) in enumerate(micro.iterrows(), 1):
            value, model, error = map(number, row)
            facts.append(
                (f"Micro moment {k}", f"{label}: {value} ({error}); the model has {model}")
            )
    table = parameter_table(spec, result, 0.95)
    rows = [[str(name), *map(number, values)] for name, values in table.iterrows()]
    for k, word in held_parameters(spec, result).items():
        rows[k][2] = word
    header = ["", "estimate", "std. error", "2.5%", "97.5%"]
    if result.simulation_ratios.max() >= ENOUGH:
        header.append("sim. error")
        rows = [[*row, number(x)] for row, x in zip(rows, result.simulation_errors, strict=True)]
    return Report(heading, facts, header, rows, notes)


def held_parameters(spec: Specification, result: Result) -> dict[int, str]:
    """What stands in place of a standard error, by position."""
    words = dict.fromkeys(result.on_boundary(spec), "boundary")
    words |= dict.fromkeys(result.fixed_names(spec), "fixed")
    return {result.names(spec).index(name): word for name, word in words.items()}


def _agreement(spec: Specification, result: Result) -> list[tuple[str, str]]:
    """The three α's. GMM's are one Newton step from the likelihood's."""

    def shown(alpha: float, std_error: float) -> str:
        return f"{number(alpha, 3)} ({number(std_error, 3) or 'fixed'})"

    facts = [("Alpha by the likelihood", shown(*average_alpha(spec, result)))]
    for name, row in zip(("both sides", "demand alone"), result.agreement, strict=True):
        verdict = f"against the likelihood, p = {row.p_value:.2g}"
        if np.isnan(row.p_value):
            verdict = "not checked"
        found = "the instruments are too weak" if row.weak else shown(row.alpha, row.std_error)
        facts.append((f"  GMM step, {name}", f"{found}; {verdict}"))
    return facts


def _model(spec: Specification) -> list[tuple[str, str]]:
    form, nodes = spec.form, f"{spec.sample.most_consumers:,} nodes"
    divided = spec.income and f"price divided by {spec.income}"
    counts = dict(zip(("demand", "cost"), (e.count for e in spec.sample.effects), strict=True))
    facts: dict[str, Iterable[object]] = {
        "Data": [f"{len(spec.index):,} products in {len(spec.market_ids):,} markets"],
        "Singletons": (
            f"{count:,} in {side}, fitted exactly"
            for side, count in zip(
                ("demand", "cost")[: 1 + form.supply], spec.sample.exact.sum(1), strict=False
            )
            if count
        ),
        "Demand": [spec.demand, divided, form.lognormal and "lognormal price coefficient"],
        "Random": [spec.random, form.pairs.size and "correlated", nodes] if form.random else [],
        "Draws": [
            spec.population and f"{nodes} by importance sampling, seed {spec.population.seed}"
        ],
        "Demographics": (f"{term} with {text}" for term, text in spec.demographics.items()),
        **{kind.capitalize(): [text] for kind, text in spec.groups.items()},
        "Log cost" if form.log_costs else "Cost": [spec.cost or "none: demand alone"],
        "Absorbed": (f"{text} in {side} ({counts[side]:,})" for side, text in spec.absorb.items()),
    }
    return [
        (name, text) for name, x in facts.items() if (text := "; ".join(map(str, filter(None, x))))
    ]


def _search(spec: Specification, result: Result) -> list[tuple[str, str]]:
    best, settings = result.best, result.settings
    starts = sum(len(end.starts) for end in result.optima)
    reached = f"yes, from {len(best.starts)} of {counted(starts, 'start')}"
    facts = [("Converged", reached if best.converged else f"NO: {best.message}")]
    if not result.feasible:
        return facts
    kind = "from the Hessian" if settings.method == "mle" else "robust"
    kind = kind if settings.clusters is None else f"clustered by {settings.cluster}"
    if settings.method == "mle":
        if titles := [part.title for part in parts_of(spec, settings.law) if part.title]:
            facts.append(("Shocks", ", ".join(titles)))
        if settings.persistence:
            facts.append(("Periods", spec.timeline.reading))
        if has_poles(spec, settings):
            facts.append(("Maximum", "local: the likelihood has a pole wherever a cost reaches 0"))
        if settings.bias_correction:
            alpha = number(result.optima[0].theta[ALPHA])
            facts.append(("Bias correction", f"on; without it alpha is {alpha}"))
        return [*facts, ("Log-likelihood", f"{-best.value:.3f}"), ("Standard errors", kind)]
    test = hansen_test(spec, result)
    strength = [f"{x:.1f} for {name.replace('_', ' ')}" for name, x in result.first_stage.items()]
    verdict = "none: there are as many parameters as moments"
    if not settings.efficient:
        verdict = f"none: the weights are not efficient. The objective is {best.value:.4f}"
    if test is not None:
        verdict = f"{test.statistic:.3f} on {test.df} degrees of freedom, p = {test.p_value:.3f}"
    free = len(result.parameters) - len(settings.fixed)
    extra = "; one is that the shocks are uncorrelated" if settings.uncorrelated else ""
    facts += [
        ("Moments", f"{result.moments} for {free} parameters{extra}"),
        ("Hansen's J", verdict),
    ]
    if settings.exogenous:
        facts.append(
            ("Taken as exogenous", "; ".join(x.replace("_", " ") for x in settings.exogenous))
        )
    if strength:
        facts.append(("First-stage F", "; ".join(strength)))
    counting = ", counting the effects" if settings.count_effects else ""
    return [*facts, ("Standard errors", kind + counting)]
