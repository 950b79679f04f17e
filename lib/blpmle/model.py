"""`Model` and `load`: the public way to a fit.

The options are declared, with their help, in `blpmle.options`. The signatures here repeat only
their names, types and defaults, so that editors can show them, and a test holds the two equal.
"""

from collections.abc import Mapping, Sequence
from typing import Literal

import pandas as pd

from blpmle import fitting
from blpmle.caller import entries, entry
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.counterfactuals.equilibrium import equilibrium
from blpmle.errors import InputError, listing, warn
from blpmle.estimation.clusters import Clusters
from blpmle.estimation.likelihood import likelihood_name
from blpmle.estimation.values import Start, Values, by_name
from blpmle.fit import Fit
from blpmle.inputs.assemble import specify
from blpmle.inputs.reading.files import Source
from blpmle.inputs.rows import ByRow
from blpmle.inputs.specification import Specification
from blpmle.integration import Importance, Rule
from blpmle.options.declaration import documented_by
from blpmle.options.fits import FitOptions, GMMOptions, LikelihoodOptions
from blpmle.options.model import ModelOptions, Ownership, Sheet
from blpmle.reporting.files import PathLike
from blpmle.reporting.text import for_console
from blpmle.side_by_side.fits import Fits
from blpmle.side_by_side.sequence import fit_all
from blpmle.storage import archive

# The most parameter names that a model shows when it is printed.
MOST_NAMES_SHOWN = 20


@entries
@documented_by(ModelOptions)
class Model:
    """Random-coefficient logit demand, alone or with Bertrand-Nash pricing.

    Building a model checks it against its data, and what cannot be used raises `InputError`.
    A formula is code: it is evaluated as Python, so take formulas only from people you trust.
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
        expenditure: bool = False,
        income: str | None = None,
        demographics: Mapping[str, str] | None = None,
        lognormal_price: bool = False,
        correlated: bool = False,
        micro: Source | None = None,
        nests: str | Sequence[str] | None = None,
        subnests: str | Sequence[str] | None = None,
        rho_by_nest: bool = False,
        conduct: bool | str = False,
        markup_scale: float | Literal["free"] = 1,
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
        options = ModelOptions.read(locals())
        self._specification = specify(options)
        warn(*self._specification.warnings)

    @classmethod
    def _of(cls, specification: Specification) -> "Model":
        """The model of a specification that has already been checked."""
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

    @documented_by(LikelihoodOptions)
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
        """Estimate the model by maximum likelihood, and return the `Fit`.

        The likelihood is that of shares and prices, given a joint distribution of the demand and
        cost shocks. It needs no instruments.
        """
        options = LikelihoodOptions.read(locals())
        spec, result = fitting.fit_likelihood(self._specification, options)
        warn(*result.warnings)
        return Fit(self, spec, result, likelihood)

    @documented_by(GMMOptions)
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
        """Estimate the model by GMM, and return the `Fit`.

        The moments are those of demand, and those of supply if the model has a `cost`. The
        instruments are the model's `instruments`, or the data's `demand_instruments0`,
        `supply_instruments0`, …; without any, each side's excluded variables and sums of
        characteristics. Weights and standard errors are clustered if the data have
        `clustering_ids`, and robust otherwise.
        """
        options = GMMOptions.read(locals())
        spec, result = fitting.fit_moments(self._specification, options)
        warn(*result.warnings)
        return Fit(self, spec, result, None)

    @documented_by(FitOptions)
    def fit_all(
        self,
        start: Start = None,
        starts: int = 3,
        seed: int = 0,
        *,
        fixed: Values | None = None,
        cluster: Clusters | Literal[False] = None,
        known_zeros: bool = False,
        inversion: Literal["newton", "squarem"] = "newton",
        progress: bool = True,
    ) -> Fits:
        """Fit the model in five ways, from the fewest assumptions to the most.

        The result is a dictionary of fits. Printed, it is a table that says what to report.

        - "Least squares" is `fit_gmm(exogenous_prices=True)`, which is biased. If other parameters
          still need instruments, as random coefficients do, its name is "Exogenous price".
        - "Demand GMM" is `fit_gmm(supply=False)`.
        - "No-markup ML" is `fit_mle()` on the model with `markup_scale=0`.
        - "Full GMM" is `fit_gmm()`.
        - "Full ML" is `fit_mle()`.

        A fit that fails, or that the model cannot state, is left out with a warning. The result's
        `reasons` says why. The fits' own warnings are shown in the table, and are not raised.

        All five have the same clusters. By default those are the data's `clustering_ids`. Without
        them they are the series if the shocks persist, or else the markets, if there are enough.
        """
        return fit_all(self, FitOptions.read(locals()))

    def equilibrium(
        self, parameters: Values, shocks: pd.DataFrame, start: ByRow | None = None
    ) -> pd.DataFrame:
        """Solve for the equilibrium of the model's products, at given parameters and shocks.

        Args:
            parameters: a value for each, by name, such as a fit's `estimates`.
            shocks: columns `xi` and `u`, such as a fit's `residuals()`. Absorbed effects are
                fitted to the data at `parameters`, unless columns `demand_effect` and
                `cost_effect` give them. Demand alone has no `u`: its marginal costs are those
                that the data imply, unless a column `costs` gives them.
            start: the prices that the search begins at; by default, the costs.

        Returns:
            The `prices`, `shares` and `costs`, with a row for each product.
        """
        names = by_name(parameters, "parameters")
        has_cost_parameters = any(name.startswith("gamma[") for name in names)
        if self._specification.cost_side_lost and has_cost_parameters:
            raise InputError(fitting.COST_SIDE_LOST)
        return equilibrium(self._specification, parameters, shocks, start)

    def __repr__(self) -> str:
        spec = self._specification
        size = f"{len(spec.index):,} products in {len(spec.market_ids):,} markets"
        return for_console(f"<Model of {size}: {listing(spec.names, limit=MOST_NAMES_SHOWN)}>")


@entry
def load(path: PathLike, likelihood: type[Likelihood] = Likelihood) -> Fit:
    """Open a fit that `Fit.save` wrote. No formula is evaluated and nothing is unpickled.

    Args:
        path: the file.
        likelihood: the variant of the likelihood that the fit used, if any. Only tests, profiles
            and refits need it.

    Returns:
        The fit, whose `model` can be fitted again.
    """
    model, spec, result = archive.read(path)
    given = likelihood_name(likelihood)
    used = result.estimator.name
    if given != used and likelihood is not Likelihood:
        raise InputError(f"{path} holds a fit by {used}, not by {given}.")
    return Fit(Model._of(model), spec, result, likelihood if given == used else None)
