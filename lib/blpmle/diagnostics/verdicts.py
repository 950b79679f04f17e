"""`Diagnostics`, which gives a verdict on each assumption of a fit, and advice on any in doubt."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from blpmle.caller import entries
from blpmle.checks.agreement import FIT_ALL
from blpmle.checks.search import VALUE_TOLERANCE
from blpmle.checks.shifts import LARGE_SHIFT, describe_shift
from blpmle.core.layout import ALPHA, is_within
from blpmle.core.market.state import State
from blpmle.diagnostics import residuals
from blpmle.diagnostics.residuals import SIGNIFICANCE_LEVEL
from blpmle.errors import Argument, InputError, Notice, counted, listing
from blpmle.inputs.specification import Specification, term_of
from blpmle.reporting.optima import optima_table
from blpmle.reporting.report import Report, Reported, p_value
from blpmle.results.result import Result
from blpmle.shocks.persistence import Persistence
from blpmle.shocks.variance import Heteroskedasticity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Student's distribution is advised for shocks that are not normal and have more excess kurtosis
# than this.
HEAVY_KURTOSIS = 0.5
# A verdict names at most this many influential rows.
CITED_ROWS = 3


@dataclass(frozen=True)
class Refit:
    """The estimator run again with more nodes for the integral over consumers.

    Attributes:
        result: the second fit.
        nodes: its number of nodes, in the market with the most.
    """

    result: Result
    nodes: int


class _Verdict(NamedTuple):
    """Whether an assumption holds, or None if it was not checked, and the evidence or reason."""

    holds: bool | None
    evidence: str

    @property
    def is_doubtful(self) -> bool:
        return self.holds is False

    def __str__(self) -> str:
        if self.holds is None:
            return f"not checked: {self.evidence}"
        return f"ok: {self.evidence}" if self.holds else f"DOUBTFUL: {self.evidence}"


@entries
class Diagnostics(Reported):
    """Evidence on the assumptions of a fit. Print it for a verdict on each, or `plot` it.

    With `persistence`, `variance` or Student's distribution, the shocks that are examined are the
    innovations, transformed into what would be independent normal draws if the fitted distribution
    were right.

    Args:
        spec: the model and its data.
        result: a fit of it that has estimates.
        state: the markets at those estimates.
        refit: the same fit with more nodes, or a phrase that says why there is none.

    Attributes:
        normality: each shock's skewness and excess kurtosis, with Jarque and Bera's test.
        serial_correlation: of each shock with its value where the product last appeared, with
            markets in order of time. It is tested against the value that absorbed effects make
            `expected`. It is None without `product_ids` or `clustering_ids`.
        heteroskedasticity: Breusch and Pagan's test of each squared shock on the regressors.
        negative_costs: how many implied marginal costs are negative.
        no_equilibrium: the markets whose observed prices fail a firm's second-order condition.
        optima: where the search's starts ended, as in the fit.
        more_draws: the estimates before and after a refit on more nodes, and the change measured
            in standard errors. It is None if there was no refit.
    """

    def __init__(
        self, spec: Specification, result: Result, state: State, refit: Refit | str
    ) -> None:
        self._spec = spec
        self._result = result
        self._refit = refit

        shocks = residuals.innovations(spec, result)
        self._shocks = shocks
        self.normality = residuals.normality(shocks)
        self.heteroskedasticity, self._blamed_terms = residuals.heteroskedasticity(spec, shocks)
        self._omitted_effects = residuals.omitted_effects(spec, shocks)
        self._pairs = residuals.successive_pairs(spec, shocks)
        self.serial_correlation = None
        if not isinstance(self._pairs, str):
            self.serial_correlation = residuals.serial_correlation(self._pairs)

        self.negative_costs = int((state.costs < 0).sum())
        self._costs = None
        self.no_equilibrium = []
        if spec.owned:
            self._costs = state.costs
            self.no_equilibrium = [spec.market_ids[t] for t in np.flatnonzero(~state.concave)]

        self.optima = optima_table(spec, result)
        self.more_draws = None
        if isinstance(refit, Refit) and refit.result.best.converged:
            change = refit.result.parameters - result.parameters
            columns = {
                "estimate": result.parameters,
                "with_more_draws": refit.result.parameters,
                "change_in_std_errors": change / np.sqrt(np.diag(result.covariance)),
            }
            self.more_draws = pd.DataFrame(columns, result.names(spec))

    def plot(self) -> "Figure":
        """Draw all the diagnostics.

        Returns:
            One Matplotlib figure. Its `savefig` writes it to a file.
        """
        from blpmle.diagnostics.figure import draw  # Matplotlib is slow to import

        pairs = None if isinstance(self._pairs, str) else [each.values for each in self._pairs]
        shifts = None if self.more_draws is None else self.more_draws["change_in_std_errors"]
        return draw(self._spec, self._result, self._shocks, self._costs, pairs, shifts)

    def _report(self) -> Report:
        normality = self._judge_normality()
        independence = self._judge_independence()
        variance = self._judge_variance()
        is_persistent = self._result.settings.persistence
        verdicts = {
            "Student shocks" if self._is_student else "Normal shocks": normality,
            "Independent innovations" if is_persistent else "Independent shocks": independence,
            "Constant variance": variance,
            "No omitted effects": self._judge_effects(),
            "Positive costs": self._judge_costs(),
            "Equilibrium": self._judge_equilibrium(),
            "No decisive rows": self._judge_influence(),
            "One optimum": self._judge_optima(),
            "Enough draws": self._judge_draws(),
        }

        assumes_distribution = self._result.estimator.assumes_distribution
        notes = []
        if normality.is_doubtful and assumes_distribution:
            notes.append(self._advise_on_distribution())
        if variance.is_doubtful and assumes_distribution:
            notes.append(self._advise_on_variance())
        if independence.is_doubtful and (assumes_distribution or not self._is_clustered_by_series):
            notes.append(self._advise_on_persistence())
        if self._significant_effects:
            notes.append(self._advise_on_effects())

        facts = [(assumption, str(verdict)) for assumption, verdict in verdicts.items()]
        return Report("Diagnostics", facts, notes=notes)

    @property
    def _is_student(self) -> bool:
        return "df" in self._result.settings.distribution_names

    @property
    def _significant_effects(self) -> dict[str, residuals.OmittedEffects]:
        tests = self._omitted_effects.items()
        return {name: test for name, test in tests if test.p_value < SIGNIFICANCE_LEVEL}

    def _judge_normality(self) -> _Verdict:
        evidence = "; ".join(
            f"{shock} has skewness {row['skewness']:.2f} and excess kurtosis "
            f"{row['excess_kurtosis']:.2f} ({p_value(row['p_value'])})"
            for shock, row in self.normality.iterrows()
        )
        return _Verdict(bool((self.normality["p_value"] > SIGNIFICANCE_LEVEL).all()), evidence)

    def _judge_independence(self) -> _Verdict:
        table = self.serial_correlation
        if table is None:
            return _Verdict(None, str(self._pairs))
        passes = table["p_value"] > SIGNIFICANCE_LEVEL
        correlations = " and ".join(
            f"{row['correlation']:.2f} in {shock} ({p_value(row['p_value'])})"
            for shock, row in table.iterrows()
        )
        evidence = f"from one market to a product's next, the correlation is {correlations}"
        if table["expected"].any():
            evidence += f"; the absorbed effects alone would give {table['expected'].min():.2f}"
        return _Verdict(bool(passes.all()), evidence)

    def _judge_variance(self) -> _Verdict:
        p_values = self.heteroskedasticity["p_value"]
        if p_values.isna().all():
            return _Verdict(None, "it needs a regressor")
        tests = " and ".join(f"of {shock} ({p_value(p)})" for shock, p in p_values.items())
        if (p_values > SIGNIFICANCE_LEVEL).all():
            return _Verdict(True, f"the regressors do not predict the variance {tests}")
        terms = listing(self._blamed_terms)
        return _Verdict(False, f"tests {tests} find that the variance depends on {terms}")

    def _judge_effects(self) -> _Verdict:
        if not self._omitted_effects:
            return _Verdict(None, "every id is absorbed, or has too few rows")
        if not self._significant_effects:
            tested = " or ".join(self._omitted_effects)
            return _Verdict(True, f"the shocks' means do not differ by {tested}")
        groups = " and by ".join(
            f"{name} ({p_value(test.p_value)})" for name, test in self._significant_effects.items()
        )
        return _Verdict(False, f"the shocks' means differ by {groups}")

    def _judge_costs(self) -> _Verdict:
        if self._costs is None:
            return _Verdict(None, "it needs firm_ids")
        count = self.negative_costs
        return _Verdict(count == 0, f"{count:,} of {len(self._result.costs):,} are negative")

    def _judge_equilibrium(self) -> _Verdict:
        if self._costs is None:
            return _Verdict(None, "it needs firm_ids")
        count = len(self.no_equilibrium)
        total = len(self._spec.market_ids)
        evidence = f"a second-order condition fails in {count:,} of {total:,} markets"
        return _Verdict(count == 0, evidence)

    def _judge_influence(self) -> _Verdict:
        influence = self._result.influence
        largest = np.nan if influence is None else np.abs(influence[:, ALPHA]).max()
        if np.isnan(largest):
            return _Verdict(None, "the fit holds no measure of its rows' influence")
        rows = self._result.influential
        if rows:
            cited = listing(map(self._spec.cite, rows[:CITED_ROWS]), CITED_ROWS, len(rows))
            return _Verdict(False, f"it rests on {cited}")
        return _Verdict(True, f"no row moves alpha by more than {largest:.2f} standard errors")

    def _judge_optima(self) -> _Verdict:
        if not self._result.best.converged:
            return _Verdict(False, f"the fit did not converge: {self._result.best.message}")
        starts = sum(len(end.starts) for end in self._result.optima)
        if starts == 1:
            return _Verdict(None, "there was only one start")

        best, *others = self._result.optima
        rivals = [
            end for end in others if end.converged or end.value < best.value - VALUE_TOLERANCE
        ]
        evidence = f"{len(best.starts)} of {starts} starts led to the estimate"
        if rivals:
            evidence += f"; others led to {counted(len(rivals), 'rival')}"
        return _Verdict(not rivals, evidence)

    def _judge_draws(self) -> _Verdict:
        result = self._result
        refit = self._refit
        if isinstance(refit, str):  # there was no refit, but the fit has its own approximation
            ratios = result.simulation_ratios
            if ratios.max() < LARGE_SHIFT:
                return _Verdict(None, refit)
            name = result.names(self._spec)[ratios.argmax()]
            shift = describe_shift(ratios.max())
            return _Verdict(False, f"other draws would move {name} by {shift}")

        change = f"with {refit.nodes:,} nodes for {self._spec.sample.most_consumers:,}"
        if self.more_draws is None:
            reason = refit.result.best.message
            return _Verdict(False, f"{change}, the fit did not converge: {reason}")
        shifts = self.more_draws["change_in_std_errors"].abs().dropna()
        if shifts.empty:
            return _Verdict(None, "there are no standard errors to measure the change by")
        evidence = f"{change}, {shifts.idxmax()} moves most, by {shifts.max():.2f} standard errors"
        leaves_zero = result.boundary & ~refit.result.boundary
        if leaves_zero.any():
            evidence += f", and {self._spec.form.names[leaves_zero.argmax()]} leaves zero"
        return _Verdict(bool(shifts.max() < LARGE_SHIFT), evidence)

    def _advise_on_distribution(self) -> Notice:
        text = (
            "The likelihood assumes a distribution of the shocks, and a wrong one can bias the "
            "estimates. Clustering and the bootstrap remove no bias."
        )
        if self._is_student or not (self.normality["excess_kurtosis"] > HEAVY_KURTOSIS).any():
            return _with_no_option_left("diagnosed-distribution", text)
        student = Argument("shocks", "student")
        text += f" For heavy tails, refit with {student}."
        return Notice("diagnosed-distribution", text, [student])

    def _advise_on_variance(self) -> Notice:
        """The advised formula keeps the fit's own terms, apart from any category's dummies."""
        terms = []
        for name in self._result.settings.distribution_names:
            if name.startswith(f"{Heteroskedasticity.stem}["):
                _, _, term = term_of(name).partition(", ")  # the shock's name comes first
                if "[" not in term:
                    terms.append(term)
        text = "Heteroskedastic shocks bias the likelihood's estimates."
        # A term that the fit has for only one shock is listed once, and is still worth adding.
        if all(terms.count(term) == len(self._shocks) for term in self._blamed_terms):
            text += f" This fit's variance already depends on {listing(self._blamed_terms)}."
            return _with_no_option_left("diagnosed-heteroskedasticity", text)
        variance = Argument("variance", " + ".join(dict.fromkeys(terms + self._blamed_terms)))
        return Notice("diagnosed-heteroskedasticity", f"{text} Refit with {variance}.", [variance])

    def _advise_on_persistence(self) -> Notice:
        remedies = []
        if self._can_add_persistence():
            remedies.append(Argument("persistence", True))
        if not self._is_clustered_by_series:
            remedies.append(Argument("cluster", "series"))
        if not remedies:
            text = "The shocks persist, and this fit's clustered errors already allow for that."
            return _with_no_option_left("diagnosed-persistence", text)
        text = (
            "Shocks that persist from market to market make standard errors too small, even "
            f"those clustered by market. Refit with {', or with '.join(map(str, remedies))}."
        )
        return Notice("diagnosed-persistence", text, remedies)

    @property
    def _is_clustered_by_series(self) -> bool:
        """Whether each series lies within one cluster, apart from rows that have no residual."""
        clusters = self._result.settings.clusters
        series = self._spec.series_codes()
        if clusters is None or series is None:
            return False
        has_residual = ~self._spec.sample.exactly_fitted.all(0)
        return is_within(series[has_residual], clusters[has_residual])

    def _can_add_persistence(self) -> bool:
        if not self._result.estimator.assumes_distribution or self._result.settings.persistence:
            return False
        try:
            Persistence.of(self._spec)
        except InputError:
            return False
        return True

    def _advise_on_effects(self) -> Notice:
        groups_by_scope: dict[str, list[str]] = {}
        for name, test in self._significant_effects.items():
            is_for_all = len(test.equations) == len(self._shocks)
            scope = "" if is_for_all else f" for {test.equations[0]}"
            groups_by_scope.setdefault(scope, []).append(name)
        additions = ", and ".join(
            f"'{' + '.join(names)}' to `absorb`{scope}" for scope, names in groups_by_scope.items()
        )
        text = f"To give those groups their own means, add {additions}."
        return Notice("diagnosed-omitted-effects", text)


def _with_no_option_left(code: str, finding: str) -> Notice:
    """End the advice on a likelihood that already has every option that could answer a doubt."""
    advice = (
        f"No option is left to try. Report the interval that {FIT_ALL} advises, which assumes no "
        "distribution."
    )
    return Notice(code, f"{finding} {advice}", [FIT_ALL])
