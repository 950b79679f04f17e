"""The bootstrap's two ways of drawing a data set: by market, and by series."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from blpmle.core.estimators.instruments import screen
from blpmle.core.layout import Batch, Codes, Effects, at_outcome, crossed
from blpmle.core.market.costs import base_costs, cost_function
from blpmle.core.market.equilibrium import solve_prices
from blpmle.errors import Argument, InputError, SolverError
from blpmle.inputs.specification import Specification
from blpmle.options.settings import Settings
from blpmle.results.clusters import effect_shares, informative
from blpmle.results.result import Result


class Resampler(NamedTuple):
    """A way of drawing data sets that resemble a fit's.

    Attributes:
        draw: Returns a data set, and the fit's settings for its rows. It raises `SolverError` if
            the data set cannot be used.
        group_count: The number of independent groups that the draws are made from.
    """

    draw: Callable[[np.random.Generator], tuple[Specification, Settings]]
    group_count: int


def by_market(spec: Specification, result: Result) -> Resampler:
    """Draw whole markets with replacement.

    An effect or a cluster that lies within one market is separate in each copy of that market.

    Args:
        spec: The model and its data.
        result: The fit.

    Returns:
        The resampler.
    """
    sample = spec.sample
    settings = result.settings
    market_rows = sample.market_rows()

    def draw(rng: np.random.Generator) -> tuple[Specification, Settings]:
        chosen = rng.integers(len(market_rows), size=len(market_rows))
        rows = np.concatenate([market_rows[market] for market in chosen])
        sizes = [len(market_rows[market]) for market in chosen]
        new_markets = np.repeat(np.arange(len(chosen)), sizes)

        def redrawn(groups: Codes) -> Codes:
            markets_spanned = pd.Series(sample.market).groupby(groups).transform("nunique")
            within_one_market = markets_spanned.to_numpy()[rows] == 1
            return crossed([groups[rows], np.where(within_one_market, new_markets, 0)])

        demand_effects, cost_effects = (
            Effects([redrawn(groups) for groups in effects.factors]) for effects in sample.effects
        )
        drawn = replace(sample.regrouped(rows, new_markets), effects=(demand_effects, cost_effects))
        for effects, regressors in zip(drawn.effects, (drawn.demand, drawn.cost), strict=True):
            if regressors.size and not screen(effects.remainder(regressors), 0).all():
                raise SolverError("a dummy lost all its rows, which `absorb` would avoid")
        drawn_spec = replace(
            spec,
            sample=drawn,
            index=pd.RangeIndex(len(rows)),
            demand_instruments=spec.demand_instruments.iloc[rows],
            supply_instruments=spec.supply_instruments.iloc[rows],
        )
        clusters = None if settings.clusters is None else redrawn(settings.clusters)
        return drawn_spec, replace(settings.take(rows), clusters=clusters)

    return Resampler(draw, int(informative(sample, sample.market).max()) + 1)


def by_series(spec: Specification, result: Result) -> Resampler:
    """Flip the sign of each series' shocks at random, and solve for new prices and shares.

    A market needs all its products, so series cannot be drawn with replacement. This is instead the
    wild cluster bootstrap of Cameron, Gelbach and Miller (2008). It keeps the shocks' persistence,
    and assumes that they are symmetric.

    Args:
        spec: The model and its data. It must have a cost equation.
        result: The fit.

    Returns:
        The resampler.

    Raises:
        InputError: If the data do not say which rows make a series.
    """
    sample = spec.sample
    series = spec.series_codes()
    if series is None:
        asked = Argument("by", "series")
        raise InputError(f"{asked} needs a Model with `series`, or product_ids.", mentions=[asked])
    batch = Batch([sample])

    costs = base_costs(sample, result.theta, result.costs)
    floor = result.estimator.cost_floor(batch, result.costs)
    cost_index = cost_function(spec.form).index(costs, floor)
    fitted = np.array([result.delta, cost_index]) - result.residuals
    # Residuals are smaller than the shocks, by the degrees of freedom that the effects take.
    shocks = result.residuals / np.sqrt(1 - effect_shares(sample, series))[:, None]

    def draw(rng: np.random.Generator) -> tuple[Specification, Settings]:
        signs = rng.choice([-1, 1], series.max() + 1)
        delta, drawn_index = torch.tensor(fitted + shocks * signs[series])
        drawn_costs = cost_function(spec.form).costs_at(drawn_index)
        equilibrium = solve_prices(batch, result.theta[None], delta[None], drawn_costs[None])
        if not equilibrium.solved.all():
            raise SolverError("a market had no equilibrium")
        drawn = at_outcome(sample, equilibrium.prices[0], equilibrium.shares[0])
        return replace(spec, sample=drawn), result.settings

    return Resampler(draw, int(informative(sample, series).max()) + 1)
