"""A model's equilibrium at given parameters and shocks."""

from typing import Any

import numpy as np
import pandas as pd

from blpmle.core.layout import Batch, at_outcome
from blpmle.core.market.equilibrium import solve_prices
from blpmle.draws.sampling import tilted_at
from blpmle.errors import InputError, warn
from blpmle.estimation.values import Values, all_values
from blpmle.inputs.rows import by_row
from blpmle.inputs.specification import Specification


def equilibrium(spec: Specification, parameters: Values, shocks: Any, start: Any) -> pd.DataFrame:
    sample = spec.sample
    if not sample.form.supply:
        raise InputError("An equilibrium under other shocks needs a Model with a `cost` formula.")
    if any(sample.effects):
        raise InputError(
            "A Model does not know the values of its absorbed effects. Use fit.counterfactual, "
            "which keeps the estimated ones."
        )
    theta, beta, gamma = all_values(spec, parameters)
    sample = tilted_at(spec, theta).sample
    if not isinstance(shocks, pd.DataFrame) or not {"xi", "u"} <= set(shocks):
        raise InputError("`shocks` must be a DataFrame with columns xi and u, as residuals() is.")
    xi, u = (by_row(spec, shocks[name], f"shocks[{name!r}]").numbers(0) for name in ("xi", "u"))
    index = sample.cost @ gamma + u
    costs = np.exp(index) if spec.form.log_costs else index
    prices = costs if start is None else by_row(spec, start, "start").numbers(0)
    batch = Batch([at_outcome(sample, prices, sample.shares)])
    delta = batch.by_row([sample.demand @ beta + xi])
    found = solve_prices(batch, theta[None], delta, batch.by_row([costs]))
    if len(failed := np.flatnonzero(~found.solved[0])):
        markets = spec.markets(failed)
        warn(
            f"No equilibrium was found in market {markets}, whose rows are NaN. Try another start."
        )
    known = np.where(found.solved[0, sample.market], 1.0, np.nan)
    costs = at_outcome(sample, prices, found.shares[0] * known).with_output(theta, costs)
    columns = {"prices": found.prices[0] * known, "shares": found.shares[0] * known, "costs": costs}
    return pd.DataFrame(columns, spec.index)
