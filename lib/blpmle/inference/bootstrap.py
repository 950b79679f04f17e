"""Standard errors from refits. They measure an estimator's spread, and not its bias."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from blpmle.arguments import confidence
from blpmle.core.estimators.instruments import screen
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.layout import Array, Batch, Codes, Effects, at_outcome, crossed
from blpmle.core.market.equilibrium import solve_prices
from blpmle.errors import InputError, SolverError, warn
from blpmle.estimation import instruments
from blpmle.estimation.clusters import FEW_CLUSTERS, effect_shares, informative
from blpmle.estimation.criteria import cost_floor
from blpmle.estimation.progress import bar
from blpmle.estimation.run import estimate_gmm, estimate_mle, likelihood_for, moments_for
from blpmle.inputs.specification import Specification
from blpmle.options.settings import Settings
from blpmle.reporting.report import Report, Reported, number
from blpmle.results.result import Result

MAX_DRAWS = 100_000
MANY_FAILED = 0.05

Draw = Callable[[np.random.Generator], tuple[Specification, Settings]]


class Bootstrap(Reported):
    """Attributes:
    draws: a row of estimates for each refit that converged.
    std_errors: their standard deviations.
    failed: how many did not.
    """

    def __init__(self, estimates: pd.Series, draws: pd.DataFrame, failed: int, by: str) -> None:
        self._estimates, self._by = estimates, by
        self.draws, self.failed = draws, failed
        self.std_errors = draws.std().rename("std_error")

    def confidence_intervals(self, level: float = 0.95) -> pd.DataFrame:
        """The estimates and the draws' standard deviations, with the draws' percentiles."""
        tail = (1 - confidence(level)) / 2
        limits = {"lower": self.draws.quantile(tail), "upper": self.draws.quantile(1 - tail)}
        return pd.DataFrame({"estimate": self._estimates, "std_error": self.std_errors, **limits})

    def _report(self) -> Report:
        rows = [[str(n), *map(number, x)] for n, x in self.confidence_intervals().iterrows()]
        facts = [("Draws", f"{len(self.draws):,}, and {self.failed:,} more that failed")]
        header = ["", "estimate", "std. error", "2.5%", "97.5%"]
        return Report(f"Bootstrap by {self._by}", facts, header, rows)


def bootstrap(
    spec: Specification,
    result: Result,
    likelihood: type[Likelihood] | None,
    draws: int,
    by: str,
    seed: int,
    progress: bool,
) -> Bootstrap:
    """likelihood: None for GMM. Each refit has one start, the estimate."""
    if result.settings.borrowed:
        raise InputError(
            "This fit's weights or instruments came from another fit, which a bootstrap cannot "
            "repeat. Use `steps` and optimal_instruments=True in one call."
        )
    if spec.sample.survey is not None:
        raise InputError(
            "A bootstrap would need the survey's own rows, to draw its micro moments again. Use "
            "`cluster`, whose errors count the survey's."
        )
    draw, groups = (_markets if by == "market" else _signs)(spec, result)
    if groups < FEW_CLUSTERS:
        warn(
            f"The bootstrap has only {groups} groups to draw from. With fewer than about "
            f"{FEW_CLUSTERS} its errors are noisy, and tend to be too small."
        )
    found, reasons = {}, Counter[str]()
    for n in bar("Bootstrap", progress, iterable=range(draws)):
        try:
            found[n] = _refit(*draw(np.random.default_rng([seed, n])), likelihood, result.theta)
        except (InputError, SolverError) as error:
            reasons[str(error).rstrip(".")] += 1
    if (failed := draws - len(found)) > MANY_FAILED * draws:
        reason = reasons.most_common(1)[0][0]
        message = f"{failed:,} of {draws:,} draws failed, most often because {reason}."
        if 2 * failed >= draws:
            raise SolverError(f"{message} Use clustered errors instead.")
        warn(f"{message} The rest may understate the spread: compare with clustered errors.")
    names = result.names(spec)
    table = pd.DataFrame(list(found.values()), list(found), names)
    return Bootstrap(pd.Series(result.parameters, names), table, failed, by)


def _refit(
    spec: Specification, settings: Settings, likelihood: type[Likelihood] | None, start: Array
) -> Array:
    if likelihood is not None:
        estimate = estimate_mle(likelihood_for(spec, settings, likelihood), settings, start[None])
    else:
        moments = moments_for(spec, settings, instruments.choose(spec, settings).matrices)
        estimate = estimate_gmm(moments, spec, settings, start[None], None)
    if not estimate.best.converged:
        raise SolverError(estimate.best.message)
    return estimate.parameters


def _markets(spec: Specification, result: Result) -> tuple[Draw, int]:
    """Whole markets, drawn with replacement. Each copy gets its own effects and clusters."""
    sample, settings, members = spec.sample, result.settings, spec.sample.market_rows()
    if settings.persistence:
        raise InputError("Drawing markets would break the series that persist. Use by='series'.")

    def draw(rng: np.random.Generator) -> tuple[Specification, Settings]:
        chosen = rng.integers(len(members), size=len(members))
        rows = np.concatenate([members[t] for t in chosen])
        market = np.repeat(np.arange(len(chosen)), [len(members[t]) for t in chosen])

        def copied(codes: Codes) -> Codes:
            confined = pd.Series(sample.market).groupby(codes).transform("nunique").to_numpy() == 1
            return crossed([codes[rows], market * confined[rows]])

        demand, cost = (Effects(list(map(copied, each.factors))) for each in sample.effects)
        drawn = replace(sample.regrouped(rows, market), effects=(demand, cost))
        for effects, regressors in ((demand, drawn.demand), (cost, drawn.cost)):
            if regressors.size and not screen(effects.remainder(regressors), 0).all():
                raise SolverError("a dummy lost all its rows, which `absorb` would avoid")
        other = replace(
            spec,
            sample=drawn,
            index=pd.RangeIndex(len(rows)),
            demand_instruments=spec.demand_instruments.iloc[rows],
            supply_instruments=spec.supply_instruments.iloc[rows],
        )
        clusters = None if settings.clusters is None else copied(settings.clusters)
        return other, replace(settings.take(rows), clusters=clusters)

    return draw, int(informative(sample, sample.market).max()) + 1


def _signs(spec: Specification, result: Result) -> tuple[Draw, int]:
    """A market needs all its products, so series cannot be drawn. Each has its shocks turned over
    at random, as in the wild bootstrap of Cameron, Gelbach and Miller (2008), and the markets are
    solved again."""
    sample, series, batch = spec.sample, spec.series_codes(), Batch([spec.sample])
    if series is None:
        raise InputError("by='series' needs a Model with `series`, or product_ids.")
    if not sample.form.supply:
        raise InputError(
            "by='series' solves for new prices, which needs a `cost` formula. For demand alone, "
            "use by='market', or fit_gmm(cluster='series')."
        )
    costs = sample.with_output(result.theta, result.costs, -1)
    if spec.form.log_costs:
        floored = result.settings.method == "gmm"
        costs = np.log(costs.clip(min=cost_floor(batch, result.settings) * floored))
    fitted = np.array([result.delta, costs]) - result.residuals
    shocks = result.residuals / np.sqrt(1 - effect_shares(sample, series))[:, None]

    def draw(rng: np.random.Generator) -> tuple[Specification, Settings]:
        delta, cost = torch.tensor(fitted + shocks * rng.choice([-1, 1], series.max() + 1)[series])
        cost = cost.exp() if spec.form.log_costs else cost
        found = solve_prices(batch, result.theta[None], delta[None], cost[None])
        if not found.solved.all():
            raise SolverError("a market had no equilibrium")
        drawn = at_outcome(sample, found.prices[0], found.shares[0])
        return replace(spec, sample=drawn), result.settings

    return draw, int(informative(sample, series).max()) + 1
