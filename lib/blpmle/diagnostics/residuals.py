"""A fit's shocks, in the form in which its assumptions can be checked."""

import numpy as np
from scipy import stats

from blpmle.core.laws.concentration import at_best_sigma
from blpmle.core.laws.process import Process
from blpmle.core.layout import Array, Effects
from blpmle.estimation.result import Result
from blpmle.inputs.specification import Specification
from blpmle.shocks import parts_of


def innovations(spec: Specification, result: Result) -> Array:
    """(equations, N) what is normal, and independent across rows, if the fit's law is right.

    It is NaN where an effect or a dummy fits a row exactly.
    """
    shocks, settings, exact = result.residuals, result.settings, spec.sample.exact
    if not settings.law_names:
        return np.where(exact, np.nan, shocks)[: 1 + spec.form.supply]
    process, errors = Process(len(spec.index), parts_of(spec, settings.law)), shocks.T.copy()
    law = process.guess(errors)
    law[: process.shape] = process.coordinates(result.parameters[len(spec.names) :], np.eye(2))[:-3]
    return np.where(exact, np.nan, at_best_sigma(process, errors, law).standardised().T)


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
