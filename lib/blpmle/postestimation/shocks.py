"""A fit's shocks, in the form in which its assumptions can be checked."""

import numpy as np
from scipy import stats

from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.layout.effects import Effects
from blpmle.core.layout.sample import Array
from blpmle.core.panels.law import PanelLaw
from blpmle.estimation.laws import likelihood_for
from blpmle.estimation.result import Result
from blpmle.inputs import Specification


def innovations(spec: Specification, result: Result) -> Array:
    """(equations, N) what is normal, and independent across rows, if the fit's law is right."""
    shocks, settings = result.residuals, result.settings
    if not settings.law_names:
        return shocks[: 1 + spec.sample.form.supply]
    law = likelihood_for(spec, settings, Likelihood).law
    assert isinstance(law, PanelLaw)
    density = law.given(
        shocks.T.copy(), law.process.coordinates(result.parameters[len(spec.names) :])
    )
    unit = law.process.roots(density.law)[law.process.kind] @ density.lifted[..., None]
    if not law.process.student:
        return unit[..., 0].T
    # Half the squared length is F(2, df). It gets the length of a normal pair at its quantile.
    squares = -2 * stats.f.logsf(density.distances / 2, 2, 1 / density.tau)
    return unit[..., 0].T * np.sqrt(squares / np.maximum(density.distances, 1e-300))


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
