"""`Diagnostics`: the assumptions behind a fit, set against its residuals and its search."""

from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from blpmle.caller import entries
from blpmle.checks.case import LARGE_SHIFT, amount
from blpmle.checks.search import BETTER
from blpmle.core.layout import ALPHA, Array, crossed
from blpmle.core.market.state import State
from blpmle.diagnostics.residuals import heteroskedasticity, innovations, omitted_effects
from blpmle.errors import InputError, counted, listing
from blpmle.inputs.specification import Specification, term_of
from blpmle.reporting.report import Report, Reported
from blpmle.reporting.summary import optima_table
from blpmle.results.result import Result
from blpmle.shocks.persistence import Persistence, has_series_effects

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHOCKS = ["xi", "u"]
SIGNIFICANT = 0.01
FEWEST_PAIRS = 5


@dataclass(frozen=True)
class Refit:
    """The estimator run again on more nodes."""

    result: Result
    nodes: int  # in the market with the most


@entries
class Diagnostics(Reported):
    """Evidence on the assumptions of a fit. Print it for a verdict on each, or `plot` it.

    Attributes:
        normality: each shock's skewness and excess kurtosis, with Jarque and Bera's test.
        serial_correlation: of each shock with its value where the product last appeared, with
            markets in order of time; None without `product_ids` or `clustering_ids`.
        heteroskedasticity: Breusch and Pagan's test of each squared shock on the regressors.
        negative_costs: how many implied marginal costs are negative.
        no_equilibrium: the markets whose observed prices fail a firm's second-order condition.
        optima: as in the fit.
        more_draws: the estimates before and after a refit on more nodes, and the change in
            standard errors; None if there was no refit.

    With `persistence`, `variance` or Student's law, the shocks examined are the innovations, turned
    into what would be independent normal draws if that law were right.
    """

    def __init__(
        self, spec: Specification, result: Result, state: State, refit: Refit | str
    ) -> None:
        self._spec, self._result, self._refit = spec, result, refit
        self._shocks = innovations(spec, result)
        self._costs = state.costs if spec.owned else None
        self.normality = _normality(self._shocks)
        pairs = _successive(spec, self._shocks)
        self._pairs = None if isinstance(pairs, str) else pairs
        self._no_pairs = pairs if isinstance(pairs, str) else ""
        self.serial_correlation = None if self._pairs is None else _correlations(self._pairs)
        self.heteroskedasticity, self._spreading = heteroskedasticity(spec, self._shocks)
        self._omitted = omitted_effects(spec, self._shocks)
        self.negative_costs = int((state.costs < 0).sum())
        self.no_equilibrium = [
            spec.market_ids[t] for t in np.flatnonzero(~state.concave) if spec.owned
        ]
        self.optima = optima_table(spec, result)
        self.more_draws = None
        if isinstance(refit, Refit) and refit.result.best.converged:
            before, after = result.parameters, refit.result.parameters
            shift = (after - before) / np.sqrt(np.diag(result.covariance))
            columns = {"estimate": before, "with_more_draws": after, "change_in_std_errors": shift}
            self.more_draws = pd.DataFrame(columns, result.names(spec))

    def plot(self) -> "Figure":
        """All the diagnostics in one Matplotlib figure. Its `savefig` writes it to a file."""
        from blpmle.diagnostics.figure import draw  # Matplotlib is slow to import

        shifts = None if self.more_draws is None else self.more_draws["change_in_std_errors"]
        return draw(self._spec, self._result, self._shocks, self._costs, self._pairs, shifts)

    def _report(self) -> Report:
        settings, independent = self._result.settings, self._independent()
        student, persistent = "df" in settings.law_names, settings.persistence
        checks = {
            "Student shocks" if student else "Normal shocks": (normal := self._normal()),
            "Independent innovations" if persistent else "Independent shocks": independent,
            "Constant spread": (even := self._even()),
            "No omitted effects": self._no_effects(),
            "Positive costs": self._positive(),
            "Equilibrium": self._optimal(),
            "No decisive rows": self._shared(),
            "One optimum": self._single(),
            "Enough draws": self._accurate(),
        }
        words = {True: "ok", False: "DOUBTFUL", None: "not checked"}
        facts = [(name, f"{words[ok]}: {evidence}") for name, (ok, evidence) in checks.items()]
        notes, mle = [], settings.method == "mle"
        if mle and normal[0] is False:
            heavy = not student and (self.normality["excess_kurtosis"] > 0.5).any()
            notes.append(
                "The likelihood assumes the law of the shocks, and a wrong one can bias it. "
                "Clustering and the bootstrap cure no bias: rely on its agreement with GMM."
                + (" For heavy tails, refit with shocks='student'." if heavy else "")
            )
        if mle and even[0] is False:
            terms = " + ".join(dict.fromkeys([*self._spread_terms(), *self._spreading]))
            notes.append(
                f"A spread that varies biases the likelihood. Refit with variance={terms!r}."
            )
        if independent[0] is False and (mle or settings.clusters is None):
            options = "persistence=True, or with " if mle and self._can_persist() else ""
            notes.append(
                "Shocks that persist from market to market make standard errors too small, even "
                f"those clustered by market. Refit with {options}cluster='series'."
            )
        wanted: dict[str, list[str]] = {}
        for name, (p, sides) in self._omitted.items():
            if p < SIGNIFICANT:
                where = f" for {sides[0]}" if len(sides) < len(self._shocks) else ""
                wanted.setdefault(where, []).append(name)
        if wanted:
            steps = (f"'{' + '.join(names)}' to `absorb`{where}" for where, names in wanted.items())
            notes.append(f"To give those groups their own means, add {', and '.join(steps)}.")
        return Report("Diagnostics", facts, notes=notes)

    def _can_persist(self) -> bool:
        with suppress(InputError):
            part = Persistence.read(self._spec, {"persistence": True})
            return bool(part) and not self._result.settings.persistence
        return False

    def _normal(self) -> tuple[bool | None, str]:
        evidence = "; ".join(
            f"{shock} has skewness {row['skewness']:.2f} and excess kurtosis "
            f"{row['excess_kurtosis']:.2f} ({_p(row['p_value'])})"
            for shock, row in self.normality.iterrows()
        )
        return bool((self.normality["p_value"] > SIGNIFICANT).all()), evidence

    def _even(self) -> tuple[bool | None, str]:
        if (p_values := self.heteroskedasticity["p_value"]).isna().all():
            return None, "it needs a regressor"
        evidence = " and ".join(f"of {shock} ({_p(p)})" for shock, p in p_values.items())
        if ok := bool((p_values > SIGNIFICANT).all()):
            return ok, f"the regressors do not predict the size {evidence}"
        return ok, f"in tests of the size {evidence}, it varies with {listing(self._spreading)}"

    def _spread_terms(self) -> list[str]:
        names = (term_of(x) for x in self._result.settings.law_names if x.startswith("log_sd["))
        return [name.partition(", ")[2] for name in names if "[" not in name]

    def _independent(self) -> tuple[bool | None, str]:
        if (table := self.serial_correlation) is None:
            return None, self._no_pairs
        evidence = " and ".join(
            f"{row['correlation']:.2f} in {shock} ({_p(row['p_value'])})"
            for shock, row in table.iterrows()
        )
        # An effect for each series leaves its residuals a correlation of about −1 / length.
        series = self._spec.series_codes()
        means = (series is not None and has_series_effects(self._spec.sample, series)) & (
            table["correlation"] < 0
        )
        ok = bool(((table["p_value"] > SIGNIFICANT) | means).all())
        return ok, f"from one market to a product's next, the correlation is {evidence}"

    def _no_effects(self) -> tuple[bool | None, str]:
        if not self._omitted:
            return None, "every id is absorbed, or has too few rows"
        found = [name for name, (p, _) in self._omitted.items() if p < SIGNIFICANT]
        if not found:
            return True, f"the shocks' means do not differ by {' or '.join(self._omitted)}"
        evidence = " and by ".join(f"{name} ({_p(self._omitted[name][0])})" for name in found)
        return False, f"the shocks' means differ by {evidence}"

    def _positive(self) -> tuple[bool | None, str]:
        if self._costs is None:
            return None, "it needs firm_ids"
        count = self.negative_costs
        return count == 0, f"{count:,} of {len(self._result.costs):,} are negative"

    def _optimal(self) -> tuple[bool | None, str]:
        if self._costs is None:
            return None, "it needs firm_ids"
        count, total = len(self.no_equilibrium), len(self._spec.market_ids)
        return count == 0, f"a second-order condition fails in {count:,} of {total:,} markets"

    def _shared(self) -> tuple[bool | None, str]:
        moves, named = self._result.influence, self._result.influential
        if moves is None or np.isnan(largest := np.abs(moves[:, ALPHA]).max()):
            return None, "the fit holds no measure of its rows' influence"
        if named:
            return False, f"it rests on {listing(map(self._spec.cite, named[:3]), 3, len(named))}"
        return True, f"no row moves alpha by more than {largest:.2f} standard errors"

    def _single(self) -> tuple[bool | None, str]:
        ends, best = self._result.optima, self._result.optima[0]
        starts = sum(len(end.starts) for end in ends)
        if not self._result.best.converged:
            return False, f"the fit did not converge: {self._result.best.message}"
        if starts == 1:
            return None, "there was only one start"
        rivals = sum(end.converged or end.value < best.value - BETTER for end in ends[1:])
        others = f"; others led to {counted(rivals, 'rival')}" if rivals else ""
        return rivals == 0, f"{len(best.starts)} of {starts} starts led to the estimate{others}"

    def _accurate(self) -> tuple[bool | None, str]:
        if isinstance(self._refit, str):
            if (ratios := self._result.simulation_ratios).max() < LARGE_SHIFT:
                return None, self._refit
            name = self._result.names(self._spec)[ratios.argmax()]
            return False, f"other draws would move {name} by {amount(ratios.max())}"
        change = f"with {self._refit.nodes:,} nodes for {self._spec.sample.most_consumers:,}"
        if self.more_draws is None:
            return False, f"{change}, the fit did not converge: {self._refit.result.best.message}"
        shifts = self.more_draws["change_in_std_errors"].abs().dropna()
        if shifts.empty:
            return None, "there are no standard errors to measure the change by"
        evidence = f"{change}, {shifts.idxmax()} moves most, by {shifts.max():.2f} standard errors"
        if (freed := self._result.boundary & ~self._refit.result.boundary).any():
            evidence += f", and {self._spec.form.names[freed.argmax()]} leaves zero"
        return bool(shifts.max() < LARGE_SHIFT), evidence


def _normality(shocks: Array) -> pd.DataFrame:
    rows = [
        (stats.skew(x), stats.kurtosis(x), *stats.jarque_bera(x))
        for x in (side[~np.isnan(side)] for side in shocks)
    ]
    columns = ["skewness", "excess_kurtosis", "jarque_bera", "p_value"]
    return pd.DataFrame(rows, SHOCKS[: len(shocks)], columns)


def _successive(spec: Specification, shocks: Array) -> list[Array] | str:
    """For each shock (2, pairs), a product's in successive appearances; or why there are none."""
    try:
        periods, places, _ = spec.timeline
    except InputError as error:
        return str(error)
    for codes in (x for x in (spec.series_codes(), spec.clusters) if x is not None):
        pairs = []
        for side in shocks:
            # Rows that share an id within a market count once, at their mean.
            later = pd.Series(side).groupby([crossed([codes, places]), periods]).mean().dropna()
            earlier = later.groupby(level=0).shift().dropna()
            pairs.append(np.array([earlier, later.loc[earlier.index]]))
        if min(each.shape[1] for each in pairs) >= FEWEST_PAIRS:
            return pairs
    return "it needs product_ids or clustering_ids that recur across markets"


def _correlations(pairs: list[Array]) -> pd.DataFrame:
    rows = [(test[0], len(x), test[1]) for x, y in pairs for test in [stats.pearsonr(x, y)]]
    return pd.DataFrame(rows, SHOCKS[: len(pairs)], ["correlation", "pairs", "p_value"])


def _p(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"
