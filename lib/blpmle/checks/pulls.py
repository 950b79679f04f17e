"""Each row's part in the error of θ, which a test between two estimators needs."""

from dataclasses import replace

import numpy as np
from scipy import special

from blpmle.checks.case import Case, Findings
from blpmle.core.layout import Codes, is_within
from blpmle.estimation.clusters import informative
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result
from blpmle.shocks.persistence import has_series_effects

LASTING = 0.005  # the p-value under which a shock's mean differs by series

Groups = tuple[Codes, Codes | None]  # the markets, and any series


def by_row(case: Case) -> Findings:
    """A market's rows share the likelihood's equally, unless series or clusters part them."""
    result, estimate = case.result, case.estimate
    if not estimate.best.converged or np.isnan(result.std_errors).all():
        return
    if estimate.information is None:
        pulls = estimate.objective.pulls(estimate.best.point, estimate.held)
    else:
        series = groups_of(case.spec, result)[1]
        clusters = result.settings.clusters
        splits_markets = clusters is not None and not is_within(case.spec.sample.market, clusters)
        pulls = estimate.information.pulls(estimate.held, series is not None or splits_markets)
    if np.isfinite(pulls).all():
        yield replace(result, influence_functions=pulls)


def groups_of(spec: Specification, result: Result) -> Groups:
    """The markets, and the series too if the shocks persist along them or may."""
    market, series = informative(spec.sample, spec.sample.market), spec.series_codes()
    if series is None or not 1 < (count := series.max() + 1) < len(series):
        return market, None
    shocks, sizes = result.residuals[: 1 + spec.form.supply], np.bincount(series)
    between = np.array([np.sum(np.bincount(series, x) ** 2 / sizes) for x in shocks])
    spare = len(series) - count
    ratio = between / (count - 1) / ((np.sum(shocks**2, 1) - between).clip(1e-300) / spare)
    lasting = special.fdtrc(count - 1, spare, ratio.max()) < LASTING
    hidden = any(spec.sample.effects) and has_series_effects(spec.sample, series)
    persist = lasting or hidden or result.settings.persistence
    return market, informative(spec.sample, series) if persist else None
