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
    """(equations, N) what is normal, and independent across rows, if the fit's law is right."""
    shocks, settings = result.residuals, result.settings
    if not settings.law_names:
        return shocks[: 1 + spec.form.supply]
    process, errors = Process(len(spec.index), parts_of(spec, settings.law)), shocks.T.copy()
    law = process.guess(errors)
    law[: process.shape] = process.coordinates(result.parameters[len(spec.names) :], np.eye(2))[:-3]
    return at_best_sigma(process, errors, law).standardised().T


def omitted_effects(spec: Specification, shocks: Array) -> dict[str, float]:
    """For markets and for firms, the p-value of an analysis of variance of the shocks."""
    sample, found = spec.sample, {}
    for name, codes in {"market_ids": sample.market, "firm_ids": sample.firm}.items():
        groups, tests = Effects([codes]), []
        between, within = groups.count - 1, len(codes) - groups.count
        for values, absorbed in zip(shocks, sample.effects, strict=False):
            if min(between, within) > 0 and groups.outside_of(absorbed):
                left = np.sum(groups.absorb(values) ** 2)
                ratio = (len(codes) * values.var() - left) / between / (left / within)
                tests.append(stats.f.sf(ratio, between, within))
        if tests:
            found[name] = float(min(1.0, len(tests) * min(tests)))
    return found
