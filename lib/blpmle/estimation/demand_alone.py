"""A model without its supply side, for GMM that trusts no model of pricing."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from blpmle.core.estimators.instruments import expected_sample, screen
from blpmle.core.layout import Batch, Effects, Sample
from blpmle.core.search.objective import COST_FLOOR, price_units
from blpmle.estimation.instruments import built
from blpmle.estimation.result import Result
from blpmle.inputs.specification import Specification


def without_supply(spec: Specification) -> Specification:
    """Unless the data have instruments of their own, the cost shifters stay as instruments."""
    if not spec.form.supply:
        return spec
    columns = spec.demand_instruments
    if columns.empty:
        columns = pd.DataFrame(built(spec)[0], spec.index)
        whole = spec.sample.effects[0].remainder(np.c_[spec.sample.demand, columns])
        columns = columns.loc[:, screen(whole, 0)[len(spec.demand_names) :]]
    drawn = spec.population and replace(spec.population, people=_demand(spec.population.people))
    return replace(
        spec,
        sample=_demand(spec.sample),
        population=drawn,
        cost=None,
        cost_names=[],
        demand_instruments=columns,
        supply_instruments=pd.DataFrame(index=spec.index),
        absorb={side: text for side, text in spec.absorb.items() if side == "demand"},
        variables={role: data for role, data in spec.variables.items() if role != "cost"},
    )


def _demand(sample: Sample) -> Sample:
    form = replace(sample.form, supply=False, log_costs=False)
    return replace(
        sample, form=form, cost=sample.cost[:, :0], effects=(sample.effects[0], Effects())
    )


def with_expected_prices(
    spec: Specification, first: Specification, result: Result
) -> Specification:
    """A first fit's prices at ξ = u = 0 are an instrument even if its model of pricing is wrong."""
    if not first.form.supply:
        return spec
    batch, costs = Batch([first.sample]), result.costs
    if first.form.log_costs:
        costs = np.log(costs.clip(min=COST_FLOOR * float(price_units(batch))))
    fitted = torch.tensor(np.array([result.delta, costs]) - result.residuals)
    if not np.isfinite(prices := expected_sample(batch, result.theta, fitted).prices).all():
        return spec
    return replace(spec, demand_instruments=spec.demand_instruments.assign(expected_prices=prices))
