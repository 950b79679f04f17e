"""Standard errors of a counterfactual's changes, by the delta method.

δ and costs are recovered anew at each θ, and the user's own changes are taken as known. An entrant
that uses absorbed effects also has their sampling error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from blpmle.core.layout import Array, Codes
from blpmle.core.market.costs import index_unit
from blpmle.counterfactuals.experiment import BY_MARKET, Experiment, Outcome, differences, observed
from blpmle.inference.effect_errors import EffectErrors, effect_errors
from blpmle.inference.intervals import DIFFERENCE_STEP, delta_method_factor
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result

CHUNK = 2_000  # rows whose variances are computed together, to bound the memory


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """How each outcome's change responds to two independent sources of error.

    Attributes:
        by_parameters: loadings on the parameters' errors, scaled to be standard normal.
        by_effects: sparse derivatives in the entrants' sums of effects.
        effect_covariance: that of those sums, given the parameters.
    """

    by_parameters: Outcome
    by_effects: Outcome
    effect_covariance: Array

    def std_errors(self, linear: Callable[[Outcome], Array]) -> Array:
        """Return the standard errors of a linear function of the changes' first axis."""
        variances = np.sum(linear(self.by_parameters) ** 2, axis=1)
        slopes = sparse.csr_array(linear(self.by_effects))
        for first in range(0, len(variances), CHUNK):
            rows = slice(first, first + CHUNK)
            variances[rows] += (slopes[rows] * (slopes[rows] @ self.effect_covariance)).sum(1)
        return np.sqrt(variances.clip(min=0))


def certain(outcome: Outcome) -> Uncertainty:
    """Return the uncertainty, which is none, of a change that reaches no market."""
    zeros = Outcome(*(np.zeros((len(values), 1)) for values in outcome))
    return Uncertainty(zeros, zeros, np.zeros((1, 1)))


def uncertainty(
    spec: Specification, result: Result, experiment: Experiment, after: Outcome
) -> Uncertainty:
    """Differentiate an experiment's changes in the parameters, and in the entrants' effects.

    Args:
        spec, result: the fit.
        experiment: the markets that the change reaches.
        after: the outcome of the change, in all rows and markets.

    Returns:
        The loadings from which the standard error of any linear function of the changes follows.
    """
    change = experiment.change
    size = len(result.theta)
    start = after.prices[experiment.rows]
    groups = change.entrant_shocks.groups

    # For each estimated sum of effects, its equation and its entrant.
    sides = np.repeat(np.arange(len(groups)), [len(own.entrants) for own in groups]).astype(int)
    entrants = np.concatenate([np.zeros(0, int), *(own.entrants for own in groups)])
    errors = EffectErrors(np.zeros((0, len(spec.names))), np.zeros((0, 0)))
    if len(entrants):
        errors = effect_errors(spec, result, groups)

    def changes(parameters: Array, effect_steps: Array | float = 0.0) -> Array:
        state = experiment.before.moved(parameters[:size])
        if not spec.owned:
            state = replace(state, costs=experiment.before.costs)
        steps = (parameters - result.parameters)[: len(spec.names)]
        shocks = change.entrant_shocks.values.copy()
        shocks[sides, entrants] += errors.slopes @ steps + effect_steps
        solved = experiment.solve(state, spec.linear(parameters), shocks, start)
        moved = differences(observed(state, len(start)), solved)
        return np.concatenate([np.nan_to_num(moved.prices), *moved[1:]])

    matters = np.hstack([change.demand_shift, change.cost_shift]).any(0)
    matters |= errors.slopes[:, size:].any(0)
    by_parameters = delta_method_factor(
        spec.sample, result, changes, size + np.flatnonzero(matters)
    )

    by_effects = _slopes_by_market(
        lambda steps: changes(result.parameters, steps),
        steps=DIFFERENCE_STEP * np.where(sides == 0, 1.0, index_unit(spec.sample)),
        input_markets=change.after.market[len(spec.index) + entrants],
        output_markets=np.concatenate(
            [
                experiment.markets if name in BY_MARKET else change.after.market[experiment.rows]
                for name in Outcome._fields
            ]
        ),
    )
    return Uncertainty(
        _in_all_markets(by_parameters, experiment, after),
        _in_all_markets(by_effects, experiment, after),
        errors.covariance,
    )


def _slopes_by_market(
    function: Callable[[Array], Array], steps: Array, input_markets: Codes, output_markets: Codes
) -> sparse.csr_array:
    """The Jacobian at zero of a function in which an input moves only its own market's outputs.

    One central difference therefore serves an input of every market at once.
    """
    jacobian = sparse.csr_array((len(output_markets), len(steps)))
    waiting = np.arange(len(steps))
    while len(waiting):
        markets, firsts = np.unique(input_markets[waiting], return_index=True)
        inputs = waiting[firsts]
        waiting = np.delete(waiting, firsts)
        step = np.zeros(len(steps))
        step[inputs] = steps[inputs]
        rise = function(step) - function(-step)
        rows = np.flatnonzero(np.isin(output_markets, markets))
        columns = inputs[np.searchsorted(markets, output_markets[rows])]
        slopes = rise[rows] / (2 * steps[columns])
        jacobian += sparse.csr_array((slopes, (rows, columns)), jacobian.shape)
    return jacobian


def _in_all_markets(stacked: Array, experiment: Experiment, whole: Outcome) -> Outcome:
    """Rows that are stacked by outcome for an experiment's markets, with zeros for the others."""
    outcomes = []
    first = 0
    for name, values in whole._asdict().items():
        places = experiment.markets if name in BY_MARKET else experiment.rows
        entries = np.ones(len(places)), (places, first + np.arange(len(places)))
        outcomes.append(sparse.csr_array(entries, (len(values), stacked.shape[0])) @ stacked)
        first += len(places)
    return Outcome(*outcomes)
