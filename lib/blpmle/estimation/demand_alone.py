"""A model without its supply side or its markups, for fits that trust no model of pricing."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from blpmle.core.estimators.instruments import expected_sample, screen
from blpmle.core.layout import PRICES, Batch, Effects, Form, Sample
from blpmle.core.layout.form import CONDUCT, MARKUP_SCALE
from blpmle.core.market.costs import base_costs, cost_function
from blpmle.estimation.first_stage import endogenous
from blpmle.estimation.instruments import built_instruments
from blpmle.inputs.specification import Specification
from blpmle.results.estimators import GMM
from blpmle.results.result import Result


def without_supply(spec: Specification, build: bool = False) -> Specification:
    """A model's demand side alone.

    Unless the data have demand instruments of their own, it gets those that the whole model would
    build, and so keeps the cost shifters as instruments.

    Args:
        spec: the model.
        build: whether to build those instruments even if there is no supply side to lose.
    """
    if not (spec.form.supply or build):
        return spec
    instruments = spec.demand_instruments
    if instruments.empty:
        instruments = _built_demand_instruments(spec)
    spec = _with_smaller_samples(spec, _demand_sample)
    return replace(
        spec,
        factors={side: factors for side, factors in spec.factors.items() if side == "demand"},
        cost=None,
        cost_names=[],
        demand_instruments=instruments,
        supply_instruments=pd.DataFrame(index=spec.index),
        absorb={side: text for side, text in spec.absorb.items() if side == "demand"},
        variables={role: x for role, x in spec.variables.items() if role != "cost"},
    )


def without_markups(spec: Specification) -> Specification:
    """A model with `markup_scale=0`, and so without any conduct."""
    spec = _with_smaller_samples(spec, _sample_without_markups)
    return replace(spec, options=replace(spec.options, conduct=False, markup_scale=0.0))


def taken_as_exogenous(spec: Specification) -> list[str]:
    """The names of the variables that `exogenous_prices` makes their own instruments.

    That is the price. In a nested logit with no random coefficients and no instruments of the
    user's, it is also the shares within nests, which makes the fit least squares.
    """
    names = list(endogenous(spec.sample, 0, ()))
    demand_parameters = sum(not block.of_supply for block in spec.form.owners)
    is_linear = len(names) == demand_parameters
    return names if is_linear and spec.demand_instruments.empty else [PRICES]


def without_supply_parameters(spec: Specification, result: Result) -> Result:
    """A first fit without the θ of supply that a model lacks. Those come last in θ.

    Args:
        spec: the model, which may be of demand alone.
        result: a fit of it, or of the same model with its supply side.

    Returns:
        A result that can start a step on `spec`. Only its parameters and boundary are cut to size.
    """
    kept = len(spec.form.names)
    parameters = np.delete(result.parameters, slice(kept, len(result.theta)))
    return replace(result, parameters=parameters, boundary=result.boundary[:kept])


def with_expected_prices(
    spec: Specification, first: Specification, result: Result
) -> Specification:
    """Add a first fit's equilibrium prices at ξ = u = 0 to a model's demand instruments.

    They depend only on exogenous variables, so they are valid even if that fit's pricing is wrong.

    Args:
        spec: a model of demand alone.
        first: the first fit's model.
        result: the first fit.

    Returns:
        The model with that instrument. It is unchanged if there is no such equilibrium.
    """
    if not first.form.supply:
        return spec
    batch = Batch([first.sample])
    costs = base_costs(first.sample, result.theta, result.costs)
    # These prices serve GMM, so they take its floor, whichever estimator gave the first fit.
    floor = GMM(result.settings).cost_floor(batch, result.costs)
    cost_index = cost_function(first.form).index(costs, floor)
    fitted = torch.tensor(np.array([result.delta, cost_index]) - result.residuals)
    prices = expected_sample(batch, result.theta, fitted).prices
    if not np.isfinite(prices).all():
        return spec
    return replace(spec, demand_instruments=spec.demand_instruments.assign(expected_prices=prices))


def _with_smaller_samples(spec: Specification, shrink: Callable[[Sample], Sample]) -> Specification:
    """Drop blocks of θ from the sample and any population, with the columns of their groups."""
    sample = shrink(spec.sample)
    dropped = spec.groups.keys() - sample.groups.keys()
    population = spec.population
    if population is not None:
        population = replace(population, people=shrink(population.people))
    return replace(
        spec,
        sample=sample,
        population=population,
        groups={kind: text for kind, text in spec.groups.items() if kind not in dropped},
        variables={role: x for role, x in spec.variables.items() if role not in dropped},
    )


def _sample_without_markups(sample: Sample) -> Sample:
    blocks = tuple(x for x in sample.form.blocks if x.kind not in (CONDUCT, MARKUP_SCALE))
    return _with_form(sample, replace(sample.form, blocks=blocks, markup_scale=0.0))


def _demand_sample(sample: Sample) -> Sample:
    blocks = tuple(block for block in sample.form.blocks if not block.of_supply)
    form = replace(sample.form, blocks=blocks, supply=False, log_costs=False, log_output=False)
    sample = _with_form(sample, form)
    return replace(sample, cost=sample.cost[:, :0], effects=(sample.effects[0], Effects()))


def _with_form(sample: Sample, form: Form) -> Sample:
    """The sample under a form with fewer blocks, without the groups and data of the others."""
    return replace(
        sample,
        form=form,
        groups={kind: codes for kind, codes in sample.groups.items() if kind in form.places},
        data={kind: values for kind, values in sample.data.items() if kind in form.places},
    )


def _built_demand_instruments(spec: Specification) -> pd.DataFrame:
    """The built instruments, less any that are redundant, which the fit would blame on the user."""
    demand, _ = built_instruments(spec)
    table = pd.DataFrame(demand, spec.index)
    columns = spec.sample.effects[0].remainder(np.c_[spec.sample.demand, table])
    is_used = screen(columns, 0)[len(spec.demand_names) :]
    return table.loc[:, is_used]
