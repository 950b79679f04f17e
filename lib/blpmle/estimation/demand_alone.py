"""A model without its supply side, for GMM that trusts no model of pricing."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from blpmle.core.estimators.instruments import expected_sample, screen
from blpmle.core.layout import PRICES, Batch, Effects, Sample
from blpmle.estimation.criteria import cost_floor
from blpmle.estimation.first_stage import endogenous
from blpmle.estimation.instruments import built
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result


def without_supply(spec: Specification, build: bool = False) -> Specification:
    """Unless the data have instruments of their own, the cost shifters stay as instruments.

    build: whether to build instruments even if there is no supply side to lose.
    """
    if not (spec.form.supply or build):
        return spec
    columns, sample = spec.demand_instruments, _demand(spec.sample)
    gone = {"cost", *spec.groups.keys() - sample.groups.keys()}
    if columns.empty:
        columns = pd.DataFrame(built(spec)[0], spec.index)
        whole = spec.sample.effects[0].remainder(np.c_[spec.sample.demand, columns])
        columns = columns.loc[:, screen(whole, 0)[len(spec.demand_names) :]]
    drawn = spec.population and replace(spec.population, people=_demand(spec.population.people))
    return replace(
        spec,
        sample=sample,
        groups={kind: text for kind, text in spec.groups.items() if kind not in gone},
        factors={side: own for side, own in spec.factors.items() if side == "demand"},
        population=drawn,
        cost=None,
        cost_names=[],
        demand_instruments=columns,
        supply_instruments=pd.DataFrame(index=spec.index),
        absorb={side: text for side, text in spec.absorb.items() if side == "demand"},
        variables={role: data for role, data in spec.variables.items() if role not in gone},
    )


def _demand(sample: Sample) -> Sample:
    blocks = tuple(block for block in sample.form.blocks if not block.of_supply)
    form = replace(sample.form, blocks=blocks, supply=False, log_costs=False, log_output=False)
    return replace(
        sample,
        form=form,
        cost=sample.cost[:, :0],
        effects=(sample.effects[0], Effects()),
        groups={kind: x for kind, x in sample.groups.items() if kind in form.places},
        data={kind: x for kind, x in sample.data.items() if kind in form.places},
    )


def taken_as_exogenous(spec: Specification) -> list[str]:
    """The price. Where that leaves a nested logit with no instrument of the user's, its shares
    within nests too, which makes it least squares."""
    names = list(endogenous(spec.sample, 0, ()))
    linear = len(names) == sum(not block.of_supply for block in spec.form.owners)
    return names if linear and spec.demand_instruments.empty else [PRICES]


def of_demand(spec: Specification, result: Result) -> Result:
    """A first fit, without any θ of supply that this model lacks."""
    size, kept = len(result.theta), len(spec.form.names)
    parameters = np.delete(result.parameters, slice(kept, size))
    return replace(result, parameters=parameters, boundary=result.boundary[:kept])


def with_expected_prices(
    spec: Specification, first: Specification, result: Result
) -> Specification:
    """A first fit's prices at ξ = u = 0 are an instrument even if its model of pricing is wrong."""
    if not first.form.supply:
        return spec
    batch, costs = Batch([first.sample]), first.sample.with_output(result.theta, result.costs, -1)
    if first.form.log_costs:
        costs = np.log(costs.clip(min=cost_floor(batch, result.settings)))
    fitted = torch.tensor(np.array([result.delta, costs]) - result.residuals)
    if not np.isfinite(prices := expected_sample(batch, result.theta, fitted).prices).all():
        return spec
    return replace(spec, demand_instruments=spec.demand_instruments.assign(expected_prices=prices))
