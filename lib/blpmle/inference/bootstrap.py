"""Standard errors from refits on redrawn data. They measure variance, and do not remove bias."""

from collections import Counter
from collections.abc import Callable

import numpy as np
import pandas as pd

from blpmle.arguments import confidence
from blpmle.combinations import require_compatible
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.layout import Array
from blpmle.errors import InputError, Notice, SolverError, warn
from blpmle.estimation.progress import bar
from blpmle.estimation.run import fitter_for
from blpmle.inference import resampling
from blpmle.inputs.specification import Specification
from blpmle.reporting.report import Report, Reported, number
from blpmle.results.clusters import FEW_CLUSTERS
from blpmle.results.result import Result

# The most draws that a user may ask for.
MAX_DRAWS = 100_000

# If more than this fraction of the refits fail, the bootstrap warns.
FAILURES_TO_WARN = 0.05

# If this fraction of the refits fail, or more, the bootstrap gives no answer.
FAILURES_TO_REFUSE = 0.5

_RESAMPLERS = {"market": resampling.by_market, "series": resampling.by_series}


class Bootstrap(Reported):
    """The outcome of `Fit.bootstrap`. Print it for a summary.

    Attributes:
        draws: The estimates from each refit that converged, with a column for each parameter.
        std_errors: The standard deviations of those estimates, by parameter.
        failed: The number of refits that did not converge.
    """

    def __init__(self, estimates: pd.Series, draws: pd.DataFrame, failed: int, by: str) -> None:
        self.draws = draws
        self.std_errors = draws.std().rename("std_error")
        self.failed = failed
        self._estimates = estimates
        self._by = by

    def confidence_intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals: the (1 − level) / 2 and (1 + level) / 2 quantiles of the draws.

        Args:
            level: The intervals' coverage.

        Returns:
            A table by parameter, with the original fit's `estimate`, the draws' standard deviation
            as `std_error`, and the ends `lower` and `upper`.

        Raises:
            InputError: If the level is not between 0 and 1.
        """
        tail = (1 - confidence(level)) / 2
        return pd.DataFrame(
            {
                "estimate": self._estimates,
                "std_error": self.std_errors,
                "lower": self.draws.quantile(tail),
                "upper": self.draws.quantile(1 - tail),
            }
        )

    def _report(self) -> Report:
        facts = [("Draws", f"{len(self.draws):,}, and {self.failed:,} more that failed")]
        header = ["", "estimate", "std. error", "2.5%", "97.5%"]
        intervals = self.confidence_intervals()
        rows = [[str(name), *map(number, values)] for name, values in intervals.iterrows()]
        return Report(f"Bootstrap by {self._by}", facts, header, rows)


def bootstrap(
    spec: Specification,
    result: Result,
    likelihood_class: Callable[[], type[Likelihood]],
    *,
    draws: int,
    by: str,
    seed: int,
    progress: bool,
) -> Bootstrap:
    """Repeat a fit on redrawn data sets, each time with one search that starts at the estimate.

    Args:
        spec: The model and its data.
        result: The fit.
        likelihood_class: Returns the class of the fit's likelihood, if the estimator asks for it.
        draws: The number of data sets.
        by: "market" or "series", which names a function of `resampling`.
        seed: With the number of a draw, it sets that draw's random numbers.
        progress: Whether to show a progress bar.

    Returns:
        The refits' estimates.

    Raises:
        InputError: If this fit cannot be repeated on such draws.
        SolverError: If at least half of the refits fail.
    """
    settings = result.settings
    require_compatible(
        {"bootstrap": by, "borrowed": settings.uses_other_fit, "persistence": settings.persistence},
        spec.features,
    )
    fitter = fitter_for(settings, likelihood_class)
    resampler = _RESAMPLERS[by](spec, result)
    if resampler.group_count < FEW_CLUSTERS:
        warn(
            Notice(
                "few-bootstrap-groups",
                f"The bootstrap has only {resampler.group_count} groups to draw from. With fewer "
                f"than about {FEW_CLUSTERS} its errors are noisy, and tend to be too small.",
            )
        )

    estimates: dict[int, Array] = {}
    failures = Counter[str]()
    for draw in bar("Bootstrap", progress, iterable=range(draws)):
        try:
            drawn_spec, drawn_settings = resampler.draw(np.random.default_rng([seed, draw]))
            refit = fitter.estimate(drawn_spec, drawn_settings, result.theta[None])
        except (InputError, SolverError) as error:
            failures[str(error).rstrip(".")] += 1
            continue
        if refit.best.converged:
            estimates[draw] = refit.parameters
        else:
            failures[refit.best.message] += 1
    _report_failures(failures, draws)

    names = result.names(spec)
    table = pd.DataFrame(list(estimates.values()), index=list(estimates), columns=names)
    return Bootstrap(pd.Series(result.parameters, names), table, failures.total(), by)


def _report_failures(failures: Counter[str], draws: int) -> None:
    """Warn, or raise `SolverError`, if many draws failed. `failures` counts them by reason."""
    failed = failures.total()
    if failed <= FAILURES_TO_WARN * draws:
        return
    ((reason, _),) = failures.most_common(1)
    problem = f"{failed:,} of {draws:,} draws failed, most often because {reason}."
    if failed >= FAILURES_TO_REFUSE * draws:
        raise SolverError(f"{problem} Use clustered errors instead.")
    advice = "The other draws may understate the variance: compare with clustered errors."
    warn(Notice("failed-bootstrap-draws", f"{problem} {advice}"))
