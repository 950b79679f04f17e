"""The likelihood-ratio test, and its use on given values of the nonlinear parameters."""

import numpy as np
from scipy import special

from blpmle.checks.search import VALUE_TOLERANCE
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.layout import ALPHA, Array, Form, Sample
from blpmle.core.search.centring import Centring
from blpmle.core.search.multistart import minimise
from blpmle.core.search.objective import Limits
from blpmle.core.search.optimum import CONVERGED_GAIN
from blpmle.core.search.starts import scattered_starts
from blpmle.errors import InputError, Notice, SolverError, warn
from blpmle.estimation.progress import reporter
from blpmle.results.estimators import ChiSquared
from blpmle.results.result import Result

# A restricted fit starts from the unrestricted estimate, and from this many other points.
EXTRA_STARTS = 2


def ratio_test(gain: float, restrictions: int, on_boundary: int) -> ChiSquared:
    """Test restrictions by the log-likelihood that they cost.

    Null hypothesis: the q restrictions hold.

    Statistic: LR = 2 (ℓ_unrestricted − ℓ_restricted).

    Distribution: χ²(q). If one restriction puts a parameter on its boundary, as σ = 0 does, it is
    an even mixture of χ²(q − 1) and χ²(q) (Self and Liang, 1987). If several do, that mixture gives
    an upper bound on the p-value (Kodde and Palm, 1986).

    Args:
        gain: ℓ_unrestricted − ℓ_restricted. A clearly negative value brings a warning.
        restrictions: q.
        on_boundary: How many of the restrictions put a parameter on its boundary.

    Returns:
        LR, q and the p-value.
    """
    if gain < -VALUE_TOLERANCE:
        warn(
            Notice(
                "restricted-fit-higher",
                f"The restricted model has the higher log-likelihood, by {-gain:.3g}. The larger "
                "fit is not at its maximum, or the two fits use different integration nodes.",
            )
        )
    # Two searches that end at one point differ by rounding, which must not halve the p-value.
    statistic = float(2 * gain) if gain > CONVERGED_GAIN else 0.0
    p_value = _upper_tail(statistic, restrictions)
    if on_boundary:
        p_value = (p_value + _upper_tail(statistic, restrictions - 1)) / 2
    return ChiSquared(statistic, restrictions, p_value)


def _upper_tail(statistic: float, df: int) -> float:
    """Return the probability that χ²(df) is at least `statistic`. χ²(0) is always zero."""
    if statistic == 0:
        return 1.0
    return float(special.chdtrc(df, statistic)) if df else 0.0


def values_test(
    likelihood: Likelihood, result: Result, values: Array, progress: bool
) -> ChiSquared:
    """Test given values of some nonlinear parameters, by maximising over all the others.

    Args:
        likelihood: The function that the fit maximised.
        result: The unrestricted fit.
        values: θ under the null hypothesis, with shape (K,). NaN leaves a parameter free.
        progress: Whether a long search shows its progress.

    Returns:
        The outcome of `ratio_test`.

    Raises:
        InputError: If no value is given.
        SolverError: If the restricted fit does not converge.
    """
    sample = likelihood.batch.samples[0]
    fixed = ~np.isnan(values)
    if not fixed.any():
        raise InputError("Name at least one parameter to test, as in {'sigma[x]': 0}.")
    guesses = [result.theta, *scattered_starts(sample, EXTRA_STARTS, 0)]
    starts = [restricted_start(sample, theta, fixed, values) for theta in guesses]
    with reporter("Restricted fit", progress, maximising=True) as report:
        restricted = likelihood.but(limits=Limits.of(sample.form, fixed), progress=report)
        (optima,) = minimise(restricted, [starts])
    best = optima[0]
    if not best.converged:
        raise SolverError(f"The restricted fit did not converge: {best.message}.")
    gain = best.point.value - result.best.value  # Both values are −ℓ.
    on_boundary = (values == 0) & bounded_by_zero(sample.form)
    return ratio_test(gain, int(fixed.sum()), int(on_boundary.sum()))


def bounded_by_zero(form: Form) -> np.ndarray:
    """Mark the θ for which zero is a boundary, as it is for a σ. The mask has shape (K,)."""
    limits = Limits.of(form)
    return limits.sigmas | (limits.lower == 0)


def restricted_start(
    sample: Sample, theta: Array, fixed: np.ndarray, values: Array | float
) -> Array:
    """Impose values on a guess, and keep the average consumer's price sensitivity as it was.

    Where demographics shift the price coefficient, changing α or one of its π alone could make
    demand slope upwards. So the free ones among those parameters move to compensate.

    Args:
        sample: The fit's data.
        theta: The guess, with shape (K,).
        fixed: A mask of the parameters to impose.
        values: The values to impose, read where `fixed` is true.

    Returns:
        A start for the restricted search, with shape (K,).
    """
    centring = Centring.of(sample)
    average_alpha = centring.theta(theta)[ALPHA]
    start = np.where(fixed, values, theta)
    if not fixed[ALPHA]:
        start[ALPHA] = average_alpha
        return centring.reversed().theta(start)
    # Take the shortest step in the free π that restores the average, to first order.
    gradient = np.where(fixed, 0.0, centring.jacobian(start)[ALPHA])
    if gradient.any():
        shortfall = average_alpha - centring.theta(start)[ALPHA]
        start += gradient * shortfall / (gradient @ gradient)
    return start
