"""A fit's shocks, in the form in which its assumptions can be checked."""

import numpy as np
import pandas as pd
from scipy import stats

from blpmle.core.distributions.concentration import at_best_sigma
from blpmle.core.distributions.process import Process
from blpmle.core.estimators.instruments import screen
from blpmle.core.layout import Array, Effects
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result
from blpmle.shocks import components_of
from blpmle.shocks.variance import regressors

ALIKE = 0.9  # a regressor so correlated with an earlier one, as its log is, adds little to a spread


def innovations(spec: Specification, result: Result) -> Array:
    """(equations, N) what is normal, and independent across rows, if the fit's law is right.

    It is NaN where an effect or a dummy fits a row exactly.
    """
    shocks, settings, exact = result.residuals, result.settings, spec.sample.exact
    if not settings.law_names:
        return np.where(exact, np.nan, shocks)[: 1 + spec.form.supply]
    process, errors = Process(len(spec.index), components_of(spec, settings.law)), shocks.T.copy()
    law = process.guess(errors)
    law[: process.shape] = process.coordinates(result.parameters[len(spec.names) :], np.eye(2))[:-3]
    return np.where(exact, np.nan, at_best_sigma(process, errors, law).standardised().T)


def heteroskedasticity(spec: Specification, shocks: Array) -> tuple[pd.DataFrame, list[str]]:
    """Koenker's (1981) form of Breusch and Pagan's test, of each squared shock on the regressors
    but a category's dummies; and the terms that matter to either."""
    columns = {name: x for name, x in regressors(spec).items() if "[" not in name}
    alike = np.abs(np.atleast_2d(np.corrcoef(list(columns.values())))) > ALIKE if columns else []
    columns = {n: x for k, (n, x) in enumerate(columns.items()) if not alike[k][:k].any()}
    rows, matter = [], np.zeros(len(columns))
    for side in shocks:
        squares = side[counted := ~np.isnan(side)] ** 2
        x = np.column_stack([np.ones(len(side)), *columns.values()])[counted]
        basis, triangle = np.linalg.qr(x[:, used := screen(x, 1)])
        explained = basis.T @ squares / squares.std()
        statistic, df = float(np.sum(explained[1:] ** 2)), int(used.sum()) - 1
        rows.append((statistic, df, stats.chi2.sf(statistic, df) if df else np.nan))
        inverse = np.linalg.inv(triangle)
        z = np.abs(inverse @ explained / np.linalg.norm(inverse, axis=1))[1:]
        matter[used[1:]] = np.maximum(matter[used[1:]], z)
    least = min(matter.max(initial=0), stats.norm.isf(0.005))
    table = pd.DataFrame(rows, ["xi", "u"][: len(shocks)], ["statistic", "df", "p_value"])
    return table, [name for name, z in zip(columns, matter, strict=True) if z >= least]


def omitted_effects(spec: Specification, shocks: Array) -> dict[str, tuple[float, list[str]]]:
    """For markets and for firms: the p-value of an analysis of variance of the shocks, and the
    equations that do not absorb them yet."""
    sample, found = spec.sample, {}
    candidates = {"market_ids": sample.market}
    if spec.table is None or spec.table.has("firm_ids"):
        candidates["firm_ids"] = sample.firm
    for name, codes in candidates.items():
        tests = {}
        for side, values, absorbed in zip(("demand", "cost"), shocks, sample.effects, strict=False):
            rows = np.flatnonzero(~np.isnan(values))
            groups, values = Effects([codes[rows]]), values[rows]
            between, within = groups.count - 1, len(rows) - groups.count
            # Rows that change owner make a product's effect imply only nearly all of a firm's.
            added = (
                Effects([*absorbed.take(rows).factors, codes[rows]]).count
                - absorbed.take(rows).count
            )
            if min(between, within) > 0 and 2 * added > between:
                left = np.sum(groups.absorb(values) ** 2)
                ratio = (len(rows) * values.var() - left) / between / (left / within)
                tests[side] = stats.f.sf(ratio, between, within)
        if tests:
            found[name] = float(min(1.0, len(tests) * min(tests.values()))), list(tests)
    return found
