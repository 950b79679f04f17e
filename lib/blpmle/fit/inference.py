"""A fit's intervals, tests and diagnostics."""

from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from blpmle.arguments import choice, confidence, whole
from blpmle.caller import entries
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.diagnostics.verdicts import Diagnostics, Refit
from blpmle.draws.finer import finer_nodes, finer_size
from blpmle.draws.sampling import tilted_at
from blpmle.errors import InputError, SolverError
from blpmle.estimation.demand_alone import without_supply
from blpmle.estimation.run import likelihood_for, run_gmm, run_mle
from blpmle.estimation.values import Values, nonlinear_position, nonlinear_values
from blpmle.fit.estimate import Estimated
from blpmle.inference.bootstrap import MAX_DRAWS, Bootstrap, bootstrap
from blpmle.inference.comparison import Side, aligned, nested_test
from blpmle.inference.intervals import Interval
from blpmle.inference.likelihood_ratios import ChiSquared, profile_interval, values_test
from blpmle.inference.taste_covariance import taste_covariance
from blpmle.inputs.specification import Specification
from blpmle.reporting import summary

if TYPE_CHECKING:
    from blpmle.model import Model


@entries
class Inference(Estimated):
    def confidence_intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Each estimate ± a multiple of its standard error, cut at its bounds.

        A sigma's starts at zero if that for its square does. At zero, it is the root of that one.
        """
        return summary.parameter_table(self._spec, self._result, level)

    def lr_test(self, restricted: "Inference | Values", *, progress: bool = True) -> ChiSquared:
        """A likelihood-ratio test against a nested fit, or of values such as {"sigma[x]": 0}.

        Where a sigma is tested at zero, the p-value allows for the boundary.
        """
        if isinstance(restricted, Inference):
            return nested_test(*aligned(*self._sides(restricted)))[0]
        self._require_maximum()
        values = nonlinear_values(self._spec, restricted, "restricted")
        return values_test(self._objective(), self._result, values, progress)

    def profile_interval(
        self, parameter: str, level: float = 0.95, *, progress: bool = True
    ) -> Interval:
        """The values of alpha, a sigma or a pi that a likelihood-ratio test would not reject.

        Unlike an interval from standard errors, it is informative for a sigma at or near zero.
        """
        self._require_maximum()
        k = nonlinear_position(self._spec, parameter, "parameter")
        objective = self._objective()
        return profile_interval(self._spec, objective, self._result, k, confidence(level), progress)

    def bootstrap(
        self,
        draws: int = 200,
        by: Literal["market", "series"] = "market",
        seed: int = 0,
        *,
        progress: bool = True,
    ) -> Bootstrap:
        """Standard errors and intervals from refits. They trust no law, but cure no bias.

        By market, it draws whole markets with replacement. By series, it turns over each series'
        shocks at random and solves for new prices, which keeps their persistence.
        """
        self._usable()
        likelihood = self._likelihood_class() if self._result.settings.method == "mle" else None
        draws, seed = whole("draws", draws, 2, MAX_DRAWS), whole("seed", seed, 0)
        unit = choice("by", by, "market", "series")
        return bootstrap(self._spec, self._result, likelihood, draws, unit, seed, progress)

    def taste_covariance(self, level: float = 0.95) -> pd.DataFrame:
        """That of each pair of random coefficients, without demographics, with its interval.

        For a matrix, take one column and `unstack` it.
        """
        self._usable()
        return taste_covariance(self._spec, self._result, level)

    def influence(self) -> pd.DataFrame:
        """By how many standard errors alpha, each sigma and each pi would move without each row.

        These are first-order approximations: past about ten, only a refit tells the size or even
        the direction. The column `flagged` marks the rows that the fit warns of: those that the
        others fail to predict, and that together move an estimate.
        """
        self._require_estimates()
        if self._result.influence is None:
            raise InputError("This fit was saved without its rows' influence. Fit its model again.")
        table = pd.DataFrame(self._result.influence, self._spec.index, self._spec.form.names)
        return table.assign(flagged=np.isin(np.arange(len(table)), self._result.influential))

    def diagnose(self, more_draws: "bool | Model" = True, *, progress: bool = True) -> Diagnostics:
        """Evidence on normality, serial correlation, negative costs, rival optima and draws.

        more_draws: whether to refit on at least four times as many nodes; or the same model with
        more agents, which is the only way to redraw demographics or importance draws.
        """
        self._require_estimates()
        finer = self._finer(more_draws)
        if isinstance(finer, str):
            return Diagnostics(self._spec, self._result, self._state, finer)
        settings, start = replace(self._result.settings, checked=False), self._result.theta[None]
        if not finer.has_rows_of(self._spec):
            ranks = np.argsort(np.argsort(finer.sample.shares))
            settings = settings.take(np.argsort(self._spec.sample.shares)[ranks])
        if settings.method == "mle":
            result = run_mle(finer, settings, self._likelihood_class(), start, progress)
        else:
            result = run_gmm(finer, settings, start, progress)
        refit = Refit(result, finer.sample.most_consumers)
        return Diagnostics(self._spec, self._result, self._state, refit)

    def _sides(self, other: "Inference", free: bool = True) -> list[Side]:
        for fit in (self, other):
            fit._require_maximum(free)
        if other.estimator != self.estimator:
            raise InputError(
                f"The fits use different likelihoods: {self.estimator} and {other.estimator}."
            )
        return [Side(fit._spec, fit._result, fit._likelihood_class) for fit in (self, other)]

    def _require_maximum(self, free: bool = True) -> None:
        if self._result.settings.method != "mle":
            raise InputError("Likelihood ratios need fits by maximum likelihood, not by GMM.")
        if free and self._result.settings.fixed:
            raise InputError(
                "Likelihood ratios need fits with no `fixed` parameter. To test values, pass them "
                "to the free fit's lr_test."
            )
        if not self.converged:
            message = self._result.best.message
            raise SolverError(f"Likelihood ratios need a fit that converged, but {message}.")

    def _likelihood_class(self) -> type[Likelihood]:
        if self._likelihood is None:
            raise InputError(
                f"The fit used the likelihood {self.estimator}, and a saved fit holds no code. "
                "Pass that class as blpmle.load(path, likelihood=...)."
            )
        return self._likelihood

    def _objective(self) -> Likelihood:
        if self._result.settings.bias_correction:
            raise InputError(
                "A fit that is corrected for bias is no maximum of the likelihood, so it has no "
                "profile and no test of values. Use its confidence_intervals() or bootstrap()."
            )
        likelihood = likelihood_for(self._spec, self._result.settings, self._likelihood_class())
        if self._spec.sample.survey is not None:
            likelihood.weigh_survey(likelihood([0], self._result.theta[None])[0])
        return likelihood

    def _finer(self, more_draws: "bool | Model") -> Specification | str:
        if more_draws is not False and self._result.settings.borrowed:
            return "the fit's weights or instruments came from another fit"
        if more_draws is True and self._spec.population is not None:
            size = finer_size(self._spec.sample)
            if size is None:
                return "more draws would pass the limits on size"
            return tilted_at(self._spec, self._result.theta, size)
        if isinstance(more_draws, bool):
            sample = (
                finer_nodes(self._spec.sample, True) if more_draws else "no refit was asked for"
            )
            return sample if isinstance(sample, str) else replace(self._spec, sample=sample)
        other, ours = getattr(more_draws, "_specification", None), self._spec
        other = other if other is None or ours.form.supply else without_supply(other)
        if (
            other is None
            or (other.names, other.form, other.absorb) != (ours.names, ours.form, ours.absorb)
            or not np.array_equal(np.sort(other.sample.shares), np.sort(ours.sample.shares))
        ):
            raise InputError(
                "`more_draws` must be True, False, or a Model with the same products and formulas."
            )
        return tilted_at(other, self._result.theta)
