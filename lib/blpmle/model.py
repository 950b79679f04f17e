"""`Model`: a market's data and equations, ready to be fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import pandas as pd

from blpmle.arguments import choice, switch, whole
from blpmle.caller import entries, entry
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.counterfactuals.equilibrium import equilibrium
from blpmle.draws.sampling import Run, sampled
from blpmle.errors import InputError, listing, warn
from blpmle.estimation.bounds import limits_of, read_bounds
from blpmle.estimation.clusters import (
    FEW_EFFECTS,
    Clusters,
    effect_shares,
    informative,
    read_clusters,
)
from blpmle.estimation.demand_alone import (
    of_demand,
    taken_as_exogenous,
    with_expected_prices,
    without_supply,
)
from blpmle.estimation.run import likelihood_name, run_gmm, run_mle, run_optimal
from blpmle.estimation.values import Start, Values, by_name, fixed_law, starting_points
from blpmle.fit import Fit
from blpmle.inputs.assemble import specify
from blpmle.inputs.reading.files import Source
from blpmle.inputs.rows import ByRow
from blpmle.inputs.specification import Specification
from blpmle.integration import Importance, Rule
from blpmle.options.model import Options, Ownership, Sheet
from blpmle.options.settings import Settings
from blpmle.reporting.files import PathLike
from blpmle.reporting.report import for_console
from blpmle.results.result import Result
from blpmle.shocks import parts_of
from blpmle.shocks.spread import read_variance
from blpmle.storage import archive

_COST_SIDE_LOST = (
    "This Model was loaded from a fit with supply=False or exogenous_prices=True, in a format "
    "before version 6. Such a file kept only the demand side, with that fit's instruments. To use "
    "a cost formula, build the Model again."
)


@entries
class Model:
    """Random-coefficient logit demand with Bertrand-Nash pricing or alone, checked against its
    data.

    Args:
        products: a table of pandas, Polars or Arrow, a record array, a mapping of columns, or a
            CSV, TSV, Stata, Excel or Parquet file. It has one row for each product in each market,
            and the columns `market_ids`, `shares`, `prices` and, for anything about costs,
            `firm_ids`.
        demand: the formula for mean utility. It includes `prices`, unless `income` is given.
        cost: the formula for marginal cost, or for its log with `log_costs`. Without it the model
            is of demand alone, which GMM can fit. One term may be `quantities` or `shares`, or the
            log of either.
        random: the formula for the characteristics with normal random coefficients; without it,
            plain logit. Like the others, it includes a constant unless it starts with "0 +".
        agents: a table or file with `market_ids`, and any of `weights`, demographics and
            `nodes0`, `nodes1`, …, which follow the terms of `random`.
        income: a column of the agents. Price then enters as −α × price / income.
        demographics: for each characteristic, a formula over the agents' columns that shifts
            its coefficient, as in {"prices": "log(income)", "1": "age + kids"}. One that differs
            by product has a column for each place in the market: `distance0`, `distance1`, ….
        micro: a table or file of survey means, with the columns `mean`, `given`, `value` and
            `observations`, and optionally `survey` and `market_ids`.
        lognormal_price: the σ and π on price act on the log of its coefficient.
        correlated: the random coefficients are correlated, and `sigma[a, b]` is the lower
            triangle of the Cholesky factor of their covariance.
        nests: a column that groups the products, for nested logit with the parameter `rho`.
        subnests: one that splits the nests, with `rho[subnests]`.
        rho_by_nest: each nest has its own `rho[<nest>]`.
        conduct: firms put the weight `kappa` on one another's profits: all of them, or those whose
            rows a column marks.
        absorb: fixed effects, as in "firm_ids + year:region", or {"demand": ..., "cost": ...}.
            They take the constant's place.
        series, periods: the columns that follow a product through time, for persistent shocks.
            By default they are `product_ids`, or else `clustering_ids`, and `market_ids`.
        ownership: a (J, J) matrix for each market id, or PyBLP's stacked array.
        instruments: GMM's excluded instruments, as {"demand": "z1 + z2", "cost": "z3"}. One
            formula is demand's.
        columns: your names for our columns, as in {"prices": "fare"}. Several may make one id,
            as in {"market_ids": ["year", "country"]}.
        market_size: a number, a column or an expression such as "pop / 4", which turns a
            `quantities` column into shares.
        integration: a `Rule`, a number of Gauss-Hermite points for each dimension, or
            `integration.importance()`, for which the agents are a population to draw from.
        encoding, decimal: a text file's encoding and its decimal mark, where they are ambiguous.
        sheet: the products' sheet, or one for each table, as in {"agents": "people"}.

    What cannot be used raises `InputError`. A formula is code: it is evaluated as Python, so take
    formulas only from those you trust.
    """

    def __init__(
        self,
        products: Source,
        demand: str,
        cost: str | None = None,
        random: str | None = None,
        agents: Source | None = None,
        *,
        log_costs: bool = False,
        income: str | None = None,
        demographics: Mapping[str, str] | None = None,
        lognormal_price: bool = False,
        correlated: bool = False,
        micro: Source | None = None,
        nests: str | Sequence[str] | None = None,
        subnests: str | Sequence[str] | None = None,
        rho_by_nest: bool = False,
        conduct: bool | str = False,
        absorb: str | Mapping[str, str] | None = None,
        series: str | Sequence[str] | None = None,
        periods: str | Sequence[str] | None = None,
        ownership: Ownership | None = None,
        instruments: str | Mapping[str, str] | None = None,
        columns: Mapping[str, str | Sequence[str]] | None = None,
        market_size: str | float | None = None,
        integration: Rule | Importance | int | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: Sheet | Mapping[str, Sheet] = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        self._specification = specify(Options(**given))
        warn(*self._specification.warnings)

    @classmethod
    def _of(cls, specification: Specification) -> "Model":
        model = cls.__new__(cls)
        model._specification = specification
        return model

    @property
    def parameters(self) -> list[str]:
        """The parameters' names: alpha, then the other nonlinear ones, and each beta and gamma."""
        return self._specification.names

    @property
    def markets(self) -> list[int | float | str]:
        """The market ids, in order."""
        return list(self._specification.market_ids)

    def fit_mle(
        self,
        start: Start = None,
        starts: int = 3,
        seed: int = 0,
        *,
        fixed: Values | None = None,
        persistence: bool = False,
        shocks: Literal["normal", "student"] = "normal",
        variance: str | Mapping[str, str] | None = None,
        bias_correction: bool | None = None,
        known_zeros: bool = False,
        std_errors: Literal["hessian", "clustered"] = "hessian",
        cluster: Clusters | Literal[False] = None,
        inversion: Literal["newton", "squarem"] = "newton",
        likelihood: type[Likelihood] = Likelihood,
        progress: bool = True,
    ) -> Fit:
        """Maximum likelihood, on the joint law of demand and cost shocks. It needs no instruments.

        Args:
            start: values by name for any of alpha, sigma, pi and rho, or a list of such starts.
                Other parameters are ignored, so another fit's `estimates` will do.
            starts: the number of searches. Scattered ones follow those of `start`.
            seed: for the scattered starts.
            fixed: values at which to hold any of those, or the law's parameters. With all of
                them, the fit is the likelihood at those values.
            persistence: each shock follows an autoregression along its series, with the
                parameters `ar[xi]` and `ar[u]`.
            shocks: their law. Student's has heavy tails, and the parameter `df`.
            variance: a formula that the log standard deviation of each shock is linear in, or
                {"demand": ..., "cost": ...}. Its slopes are `log_sd[xi, x]` and `log_sd[u, x]`.
            known_zeros: the standard errors treat a sigma that ends at zero as known, as published
                tables often do.
            bias_correction: whether to remove the bias that absorbed effects cause. It is on
                whenever there are any.
            std_errors: the inverse Hessian, or a sandwich clustered by market.
            cluster: a column's name, or a value for each row, to cluster by instead.
            inversion: the solver for mean utilities. Both give the same fit; Newton's is faster.
            likelihood: a subclass of the likelihood, to study a variant of it.
            progress: whether a long fit reports to standard error.
        """
        spec = self._specification
        if spec.cost_side_lost:
            raise InputError(_COST_SIDE_LOST)
        if spec.cost is None:
            raise InputError(
                "Maximum likelihood explains prices too, so it needs a Model with a `cost` "
                "formula, such as cost='1 + x + w', and with firm_ids. For demand alone, use "
                "fit_gmm."
            )
        law: dict[str, Any] = {
            "persistence": switch("persistence", persistence),
            "shocks": choice("shocks", shocks, "normal", "student"),
        }
        if variance is not None:
            law["variance"] = read_variance(spec, variance)
        parts, fixed = parts_of(spec, law), by_name(fixed, "fixed")
        in_law = fixed_law(fixed, parts)
        points, held = starting_points(spec, start, starts, seed, fixed, limits_of(spec, {}))
        settings = Settings(
            method="mle",
            estimator=likelihood_name(likelihood),
            std_errors=choice("std_errors", std_errors, "hessian", "clustered"),
            inversion=choice("inversion", inversion, "newton", "squarem"),
            fixed=held,
            law=law,
            law_names=[name for part in parts for name in part.names],
            fixed_law=in_law,
            known_zeros=switch("known_zeros", known_zeros),
            bias_correction=_with_effects(
                spec, "bias_correction", bias_correction, bool(spec.absorb)
            ),
        )
        if cluster is not None and cluster is not False:
            name, clusters = read_clusters(spec, cluster)
            settings = replace(settings, std_errors="clustered", cluster=name, clusters=clusters)
        elif std_errors == "clustered":
            markets = informative(spec.sample, spec.sample.market)
            settings = replace(settings, cluster="market", clusters=markets)
        spec, result = sampled(
            lambda x, how, at: run_mle(x, how, likelihood, at, progress), spec, settings, points
        )
        warn(*result.warnings)
        return Fit(self, spec, result, likelihood)

    def fit_gmm(
        self,
        start: Start = None,
        starts: int = 3,
        seed: int = 0,
        *,
        fixed: Values | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        cluster: Clusters | Literal[False] = None,
        count_effects: bool | None = None,
        steps: Literal[1, 2] = 2,
        weights: Fit | None = None,
        initial_update: bool = False,
        centre_clusters: bool = False,
        optimal_instruments: bool | Fit = False,
        supply: bool = True,
        uncorrelated: bool = False,
        exogenous_prices: bool = False,
        known_zeros: bool = False,
        inversion: Literal["newton", "squarem"] = "newton",
        progress: bool = True,
    ) -> Fit:
        """GMM on the demand moments, and on those of supply if the model has a `cost`.

        The instruments are the model's `instruments`, or the data's `demand_instruments0`,
        `supply_instruments0`, …; without any, each side's excluded variables and sums of
        characteristics. Weights and standard errors are clustered if the data have
        `clustering_ids`, and robust otherwise.

        Args:
            start, starts, seed, fixed, known_zeros, inversion, progress: as for `fit_mle`.
            bounds: a lower and an upper one, or None, for any of alpha, sigma, pi and rho. With
                {"sigma[x]": (None, None)}, that sigma may be negative.
            cluster: what to cluster by in place of `clustering_ids`, or False for no clusters.
            count_effects: whether errors count the degrees of freedom that absorbed effects take.
                By default they do if there is over one effect for 16 rows. PyBLP's never do.
            steps: a second step has the efficient weights at the first one's estimate.
            weights: a fit of the same rows. The first step's weights are efficient at its
                residuals, and not those of two-stage least squares.
            initial_update: they are efficient at the first start.
            centre_clusters: moments are centred after they are summed in clusters, not before.
            optimal_instruments: take one more step, with approximate optimal instruments. Given
                a fit of the same model, take only that step, from it.
            supply: if False, only demand's moments are used, and cost shifters are instruments.
            uncorrelated: add the moment E[ξ u] = 0, which identifies alpha with no instrument.
            exogenous_prices: demand alone, with price as its own instrument. A plain logit is then
                least squares, and so is a nested one if the data have no demand instruments.
        """
        spec = self._specification
        first = optimal_instruments if isinstance(optimal_instruments, Fit) else None
        exogenous = taken_as_exogenous(spec) if switch("exogenous_prices", exogenous_prices) else []
        if exogenous and (first or (exogenous[1:] and optimal_instruments)):
            raise InputError(
                "With `exogenous_prices`, `optimal_instruments` cannot be a fit, nor follow least "
                "squares on nests: it would instrument what is taken as exogenous."
            )
        if spec.cost_side_lost and switch("uncorrelated", uncorrelated):
            raise InputError(_COST_SIDE_LOST)
        lacks_supply = spec.cost_side_lost and not exogenous and switch("supply", supply)
        if exogenous:
            spec = without_supply(spec, build=True)
        elif not switch("supply", supply):
            spec = without_supply(spec)
            if first is not None:
                origin = _borrow(spec, first, "optimal_instruments")
                spec = with_expected_prices(spec, first._spec, origin)
        if switch("uncorrelated", uncorrelated) and spec.cost is None:
            raise InputError("`uncorrelated` is about cost shocks: it needs `cost`, and `supply`.")
        sides = read_bounds(spec, bounds)
        fixed_law(fixed := by_name(fixed, "fixed"), [])
        points, held = starting_points(spec, start, starts, seed, fixed, limits_of(spec, sides))
        name, clusters = "clustering_ids", None
        if cluster is None and spec.clusters is not None:
            clusters = informative(spec.sample, spec.clusters)
        elif cluster is not None and cluster is not False:
            name, clusters = read_clusters(spec, cluster)
        for doubt in spec.form.unidentified(spec.sample, held):
            raise InputError(doubt)
        if weights is not None and initial_update:
            raise InputError("Give `weights` or `initial_update`: each sets the first weights.")
        if centre_clusters and clusters is None:
            raise InputError("`centre_clusters` needs clustering_ids in the data, or `cluster`.")
        settings = Settings(
            method="gmm",
            estimator="gmm_optimal"
            if first or switch("optimal_instruments", optimal_instruments)
            else "gmm",
            std_errors="robust" if clusters is None else "clustered",
            inversion=choice("inversion", inversion, "newton", "squarem"),
            initial_update=switch("initial_update", initial_update),
            steps=whole("steps", steps, 1, 2),
            centre_clusters=switch("centre_clusters", centre_clusters),
            fixed=held,
            borrowed=weights is not None or first is not None,
            bounds=sides,
            known_zeros=switch("known_zeros", known_zeros),
            uncorrelated=bool(uncorrelated),
            exogenous=exogenous,
            count_effects=_with_effects(
                spec,
                "count_effects",
                count_effects,
                effect_shares(spec.sample, clusters).max() > FEW_EFFECTS,
            ),
            cluster=None if clusters is None else name,
            clusters=clusters,
        )
        if first is None:
            earlier = None if weights is None else _borrow(spec, weights, "weights")
            run: Run = partial(run_gmm, progress=progress, weights=earlier)
        elif start is not None or held or weights or initial_update or (starts, steps) != (3, 2):
            raise InputError(
                "With a fit as `optimal_instruments` there is one search, from that fit. Leave out "
                "`start`, `starts`, `fixed`, `steps`, `weights` and `initial_update`."
            )
        elif first._spec.names not in (self.parameters, spec.names):
            raise InputError("`optimal_instruments` must be a fit with this model's parameters.")
        else:
            origin = of_demand(spec, _borrow(spec, first, "optimal_instruments"))
            run, points = (
                (lambda x, how, _: run_optimal(x, how, origin, progress)),
                origin.theta[None],
            )
        spec, result = sampled(run, spec, settings, points)
        if lacks_supply:
            note = f"This fit uses demand's moments alone. {_COST_SIDE_LOST}"
            result = replace(result, warnings=[note, *result.warnings])
        warn(*result.warnings)
        return Fit(self, spec, result, None)

    def equilibrium(
        self, parameters: Values, shocks: pd.DataFrame, start: ByRow | None = None
    ) -> pd.DataFrame:
        """The `prices`, `shares` and `costs` of the model's products under other shocks.

        Args:
            parameters: a value for each, by name, such as a fit's `estimates`.
            shocks: columns `xi` and `u`, such as a fit's `residuals()`. Absorbed effects are
                fitted to the data at `parameters`, unless columns `demand_effect` and
                `cost_effect` give them. Demand alone has no `u`: its marginal costs are those
                that the data imply, unless a column `costs` gives them.
            start: the prices that the search begins at; by default, the costs.
        """
        names = by_name(parameters, "parameters")
        if self._specification.cost_side_lost and any(x.startswith("gamma[") for x in names):
            raise InputError(_COST_SIDE_LOST)
        return equilibrium(self._specification, parameters, shocks, start)

    def __repr__(self) -> str:
        spec = self._specification
        size = f"{len(spec.index):,} products in {len(spec.market_ids):,} markets"
        return for_console(f"<Model of {size}: {listing(spec.names, limit=20)}>")


def _with_effects(spec: Specification, option: str, value: Any, default: bool) -> bool:
    if value is not None and switch(option, value) and not spec.absorb:
        raise InputError(f"`{option}` is for a Model with `absorb`, and this one has none.")
    return bool(default if value is None else value)


def _borrow(spec: Specification, fit: Fit, option: str) -> Result:
    if not isinstance(fit, Fit) or not fit._spec.has_rows_of(spec):
        raise InputError(f"`{option}` must be a fit of the same rows, in the same order.")
    if spec.cost and not fit._spec.cost:
        raise InputError(f"`{option}` must be a fit with a `cost` formula, as this model has.")
    fit._require_estimates()
    return fit._result


@entry
def load(path: PathLike, likelihood: type[Likelihood] = Likelihood) -> Fit:
    """The fit that `Fit.save` wrote. No formula is evaluated and nothing is unpickled.

    likelihood: the variant that the fit used, if any. Only tests, profiles and refits need it.
    """
    model, specification, result = archive.read(path)
    name, used = likelihood_name(likelihood), result.settings.estimator
    if name != used and likelihood is not Likelihood:
        raise InputError(f"{path} holds a fit by {used}, not by {name}.")
    return Fit(Model._of(model), specification, result, likelihood if name == used else None)
