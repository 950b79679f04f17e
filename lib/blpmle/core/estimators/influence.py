"""How far single rows move an estimate, from the derivatives at its optimum.

The shocks are taken as linear in the parameters, so leaving rows out is a matter of subtracting
their cross products and taking one Gauss-Newton step. The steps are those of Hadi and Simonoff
(1993), which keep several bad rows from hiding each other:

1. Set aside every row that is extreme in its shocks, or in its leverage on the estimates.
2. Put back those that the other rows predict, until none is left to put back.
3. Of the outliers that remain, name those that matter, if together they move an estimate.

Here E counts the equations, W the watched parameters, and P the free θ and linear coefficients.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch

from blpmle.core.estimators.covariance import residual_derivatives, to_parameters
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.estimators.moments import Moments
from blpmle.core.estimators.terms.auxiliary import linearise_auxiliary
from blpmle.core.estimators.weighting import Weighting
from blpmle.core.layout import Array, Codes
from blpmle.core.linalg import ridged_inverse
from blpmle.core.search.objective import Objective, Point

# The chance that normal shocks make any row of a sample an outlier.
FALSE_ALARM_RATE = 0.002

# By each of the two measures, one row in this many is set aside.
ROWS_PER_SUSPECT = 100

# In a small sample, this many rows are set aside by each measure instead.
FEWEST_SUSPECTS = 5

# But in a very small sample, no more than one row in this many is set aside by each measure.
FEWEST_ROWS_PER_SUSPECT = 12

# A squared distance is mild if it is under this fraction of the bound for an outlier.
MILD_DISTANCE_FRACTION = 0.7

# Rows cannot move the fit far towards themselves if they have under this share of the variance of
# every estimate.
LOW_LEVERAGE = 0.35

# An outlier is named only if it moves some estimate by this many standard errors.
LEAST_MOVE_ALONE = 0.25

# Outliers are named only if together they move some estimate by this many standard errors.
LEAST_MOVE_TOGETHER = 1.0

# A fit that one row moves by this many standard errors says nothing about much milder rows.
OVERWHELMING_MOVE = 1e4

# In such a fit, a row is named only if its move is at least this fraction of the largest.
COMPARABLE_MOVE_FRACTION = 0.01

# Without some rows, the likelihood's β and γ are refitted by this many steps of feasible GLS.
GLS_STEPS = 2

_NO_ROWS: Codes = np.zeros(0, np.int64)


@dataclass(frozen=True)
class Influence:
    """The changes in the watched parameters when rows are left out, in standard errors.

    Attributes:
        by_row: for each of the model's `rows` alone, with shape (N, W).
        named: the rows that matter, from the most influential down.
        together: for all the named rows at once, with shape (W,).
    """

    by_row: Array
    named: Codes
    together: Array


@dataclass(frozen=True)
class _Refit:
    """The estimate without some rows.

    Attributes:
        shift: from the point of linearisation, with shape (P,).
        covariance: shape (P, P).
        sensitivity: the change in the watched parameters when a row is left out, for each unit of
            its shocks, with shape (E, N, W).
    """

    shift: Array
    covariance: Array
    sensitivity: Array


def influence(model: "Linearised") -> Influence:
    """Measure each row's influence, and name any outliers that set the estimate.

    Args:
        model: the estimator, linearised at its estimate.
    """
    full = model.without(_NO_ROWS)
    std_errors = model.std_errors(full)
    by_row = np.einsum("enw,en->nw", full.sensitivity, model.shocks) / std_errors
    nothing_named = Influence(by_row, _NO_ROWS, np.zeros(len(std_errors)))

    outliers = _suspects(model, full, std_errors)
    while True:
        if len(outliers) == 0:
            return nothing_named
        refit = model.without(outliers)
        is_outlier, moves = model.test_rows(outliers, refit, refit.shift - full.shift)
        if is_outlier.all():
            break
        outliers = outliers[is_outlier]

    # Rows that dominate also distort the standard errors, in either direction.
    std_errors = np.minimum(std_errors, model.std_errors(refit))
    by_row[outliers] = moves / std_errors
    sizes = np.abs(by_row[outliers]).max(1)
    if sizes.max() < OVERWHELMING_MOVE:
        least_move = LEAST_MOVE_ALONE
    else:
        least_move = COMPARABLE_MOVE_FRACTION * sizes.max()
    named = outliers[np.argsort(-sizes)][: np.count_nonzero(sizes >= least_move)]
    together = model.to_watched @ (model.without(named).shift - full.shift) / std_errors
    if np.abs(together).max() >= LEAST_MOVE_TOGETHER:
        return Influence(by_row, named, together)
    return nothing_named


def _suspects(model: "Linearised", full: _Refit, std_errors: Array) -> Codes:
    """Give the rows with extreme shocks or leverage, or none if no outlier can be hidden."""
    equation_count, row_count = model.shocks.shape
    sigma = model.shocks @ model.shocks.T / row_count
    distances = _squared_distances(model.shocks, sigma)

    # A row's leverage is its share in the variance of each estimate.
    standardised = np.linalg.cholesky(sigma).T @ full.sensitivity.reshape(equation_count, -1)
    leverages = np.sum(standardised**2, 0).reshape(row_count, -1) / std_errors**2

    count = max(FEWEST_SUSPECTS, row_count // ROWS_PER_SUSPECT)
    count = max(1, min(count, row_count // FEWEST_ROWS_PER_SUSPECT))
    farthest = np.argpartition(-distances, count)[:count]
    weightiest = np.argpartition(-leverages.sum(1), count)[:count]
    suspects = np.union1d(farthest, weightiest)

    # The largest of N squared distances, each χ² on two degrees of freedom, seldom exceeds this.
    outlier_bound = 2 * np.log(row_count / FALSE_ALARM_RATE)
    all_mild = distances.max() < MILD_DISTANCE_FRACTION * outlier_bound
    if all_mild and leverages[suspects].sum(0).max() < LOW_LEVERAGE:
        return _NO_ROWS
    return suspects


class Linearised(ABC):
    """An estimator whose shocks are linear in a shift Δ of its parameters.

    The shocks and their derivatives are stored once, as the C `columns` that are not zero. After a
    shift, equation e's shocks are `columns @ (shock_selector[e] + slope_selector[e] @ Δ)`. Every
    sum over rows is then a small product with `columns' columns`, from which rows are subtracted.

    Args:
        objective: the criterion, on a batch of one sample.
        point: the estimate.
        held: marks the θ that are treated as known, with shape (K,).
        watched: the positions in (θ, β, γ) of the parameters whose changes are reported.

    Attributes:
        rows: those that can have influence, which are all but any that every equation fits exactly.
        shocks: theirs, transformed to be independent and normal, with shape (E, N).
        columns: shape (N, C).
        shock_selector: shape (E, C).
        slope_selector: shape (E, C, P).
        to_watched: turns Δ into changes in the watched parameters, with shape (W, P).
    """

    def __init__(
        self, objective: Objective, point: Point, held: np.ndarray, watched: Codes
    ) -> None:
        projection = objective.projection
        equation_count = 2 if objective.batch.form.supply else 1
        self.free_count = np.count_nonzero(~held)
        self.rows = np.flatnonzero(~objective.batch.samples[0].exactly_fitted.all(0))

        slopes = residual_derivatives(projection, 0, point)
        estimated = np.ones(slopes.shape[2], bool)
        estimated[: len(held)] = ~held
        slopes = slopes[..., estimated]
        by_theta = slopes[None, ..., : self.free_count]
        slopes[..., : self.free_count] = projection.absorb(torch.tensor([0]), by_theta)[0]

        # Each equation's slopes, and then its shocks, with shape (E, N, P + 1).
        table = torch.cat([slopes, point.residuals[..., None]], 2).numpy()
        table = point.shocks.whitened(table.swapaxes(0, 1)).swapaxes(0, 1)
        table = table[:equation_count].take(self.rows, 1)
        self.shocks = table[..., -1]

        nonzero = np.asarray(table.any(1))
        self.columns = np.hstack([own[:, kept] for own, kept in zip(table, nonzero, strict=True)])
        equations, positions = nonzero.nonzero()
        selector = np.zeros((equation_count, len(equations), table.shape[2]))
        selector[equations, np.arange(len(equations)), positions] = 1
        self.shock_selector = selector[..., -1]
        self.slope_selector = selector[..., :-1]

        auxiliary = linearise_auxiliary(objective, point, len(estimated))
        self.auxiliary = auxiliary._replace(slopes=auxiliary.slopes[:, estimated])
        self.to_watched = to_parameters(projection, 0, len(held))[watched][:, estimated]

    @abstractmethod
    def without(self, rows: Codes) -> _Refit:
        """Estimate again, by one step, without the given rows."""

    def std_errors(self, refit: _Refit) -> Array:
        """Give the standard errors of the watched parameters."""
        return np.sqrt(np.sum(self.to_watched @ refit.covariance * self.to_watched, 1))

    def test_rows(self, rows: Codes, refit: _Refit, shift: Array) -> tuple[np.ndarray, Array]:
        """Test whether the other rows predict the shocks of some rows that were left out.

        A row's prediction error has the variance Σ + D V D', where D holds its slopes and V is the
        covariance of the refit.

        Args:
            rows: those left out.
            refit: the estimate without them.
            shift: from the estimate on all rows to that one.

        Returns:
            Which of the rows are outliers, and how each alone moves the watched parameters.
        """
        shocks_after = self._selector_after(shift) @ self.columns.T
        sigma_after = np.atleast_2d(np.cov(np.delete(shocks_after, rows, 1)))
        slopes = (self.columns[rows] @ self.slope_selector).transpose(1, 0, 2)
        variances = sigma_after + slopes @ refit.covariance @ slopes.transpose(0, 2, 1)
        errors = shocks_after.T[rows]
        weighted_errors = np.linalg.solve(variances, errors[..., None])[..., 0]
        distances_after = np.sum(weighted_errors * errors, 1)

        # A row can also move the fit so far that the step back is too long for a linear guess.
        sigma_before = np.atleast_2d(np.cov(np.delete(self.shocks, rows, 1)))
        distances_before = _squared_distances(self.shocks[:, rows], sigma_before)

        # This is Hotelling's bound in two dimensions, for the most extreme of all the rows.
        row_count = len(self.columns)
        kept_count = row_count - len(rows)
        degrees = max(kept_count - len(shift) // 2, 1)
        bound = kept_count * ((row_count / FALSE_ALARM_RATE) ** (2 / degrees) - 1)

        moves = np.einsum("enw,ne->nw", refit.sensitivity[:, rows], weighted_errors @ sigma_after)
        return np.maximum(distances_after, distances_before) > bound, moves

    def _selector_after(self, shift: Array) -> Array:
        """Give the combinations of the columns that are the shocks after a shift, as (E, C)."""
        return self.shock_selector + self.slope_selector @ shift


class LinearLikelihood(Linearised):
    """The likelihood, linearised. The arguments are those of `Linearised`."""

    def __init__(
        self, likelihood: Likelihood, point: Point, held: np.ndarray, watched: Codes
    ) -> None:
        super().__init__(likelihood, point, held, watched)
        self.cross_products = self.columns.T @ self.columns
        # The scores of the terms after the shocks' density are taken not to change with a shift.
        later_scores = np.sum([x.scores(likelihood, 0, point) for x in likelihood.terms[1:]], 0)
        self.later_scores = later_scores[self.rows][:, ~held]

    def without(self, rows: Codes) -> _Refit:
        """Refit β, γ and Σ on the other rows, and then take one Gauss-Newton step in everything."""
        cross_products = self.cross_products - self.columns[rows].T @ self.columns[rows]
        kept_count = len(self.columns) - len(rows)
        free_count = self.free_count
        size = self.slope_selector.shape[2]

        def precision_of(shocks: Array) -> Array:
            return np.linalg.inv(shocks @ cross_products @ shocks.T / kept_count)

        def gls_product(left: Array, precision: Array, right: Array) -> Array:
            """Give Σ_j L_j' Σ⁻¹ R_j over the kept rows, for selectors with shape (E, C, ·)."""
            weighted = np.tensordot(precision, right, 1)
            return np.sum(left.transpose(0, 2, 1) @ cross_products @ weighted, 0)

        shift = np.zeros(size)
        linear = self.slope_selector[..., free_count:]
        for _ in range(GLS_STEPS):
            shocks = self._selector_after(shift)
            precision = precision_of(shocks)
            linear_gradient = gls_product(linear, precision, shocks[..., None])[:, 0]
            linear_hessian = gls_product(linear, precision, linear)
            shift[free_count:] -= ridged_inverse(linear_hessian) @ linear_gradient

        shocks = self._selector_after(shift)
        precision = precision_of(shocks)
        by_theta = self.slope_selector[..., :free_count]
        gradient = gls_product(by_theta, precision, shocks[..., None])[:, 0]
        gradient += self.later_scores.sum(0) - self.later_scores[rows].sum(0)
        gradient += self.auxiliary.errors @ self.auxiliary.slopes[:, :free_count]

        # As in the search's curvature, the Jacobian cancels what the shocks explain of the slopes.
        # So both shocks are added as regressors in each equation, and are partialled out.
        shocks_as_regressors = np.einsum("ab,ec->acbe", np.eye(2), shocks).reshape(2, -1, 4)
        regressors = np.concatenate([self.slope_selector, shocks_as_regressors], 2)
        curvature = gls_product(regressors, precision, regressors)
        curvature[:size, :size] += self.auxiliary.slopes.T @ self.auxiliary.slopes
        inverse = ridged_inverse(curvature)[:, :size]

        weighted_regressors = np.tensordot(precision, regressors, 1)
        return _Refit(
            shift=shift - inverse[:size, :free_count] @ gradient,
            covariance=inverse[:size],
            sensitivity=self.columns @ (weighted_regressors @ (inverse @ self.to_watched.T)),
        )


class LinearMoments(Linearised):
    """GMM, linearised. It takes a `weighting` after the arguments of `Linearised`."""

    def __init__(
        self, moments: Moments, point: Point, held: np.ndarray, watched: Codes, weighting: Weighting
    ) -> None:
        super().__init__(moments, point, held, watched)
        self.weighting = weighting.take(self.rows)
        bases = moments.conditions.bases[: len(self.shocks)]
        self.instruments = [basis[0].numpy().take(self.rows, 0) for basis in bases]
        self.cross_products = [instruments.T @ self.columns for instruments in self.instruments]

    def without(self, rows: Codes) -> _Refit:
        """Take one Gauss-Newton step, with weights that are efficient on the other rows."""
        kept_shocks = self.shocks.copy()
        kept_shocks[:, rows] = 0
        sums = []
        derivatives = []
        contributions = []
        for side, instruments in enumerate(self.instruments):
            cross_products = self.cross_products[side] - instruments[rows].T @ self.columns[rows]
            sums.append(cross_products @ self.shock_selector[side])
            derivatives.append(cross_products @ self.slope_selector[side])
            contributions.append(instruments * kept_shocks[side, :, None])
        moments = np.concatenate(sums)
        jacobian = np.vstack(derivatives)
        moment_covariance = self.weighting.covariance(contributions)

        # As in `MomentConditions`, adding the loadings lets a dummy's own moment have no variance.
        widths = [instruments.shape[1] for instruments in self.instruments]
        loadings = np.repeat(kept_shocks.std(1), widths)[:, None] * jacobian[:, self.free_count :]
        weighted_jacobian = jacobian.T @ ridged_inverse(moment_covariance + loadings @ loadings.T)

        auxiliary = self.auxiliary
        bread = weighted_jacobian @ jacobian + auxiliary.slopes.T @ auxiliary.slopes
        inverse = ridged_inverse(bread)
        by_moments = inverse @ weighted_jacobian
        by_auxiliary = inverse @ auxiliary.slopes.T

        blocks = np.split(self.to_watched @ by_moments, widths[:-1], axis=1)
        sides = zip(self.instruments, blocks, strict=True)
        covariance = by_moments @ moment_covariance @ by_moments.T + by_auxiliary @ by_auxiliary.T
        return _Refit(
            shift=-by_moments @ moments - by_auxiliary @ auxiliary.errors,
            covariance=covariance,
            sensitivity=np.stack([instruments @ block.T for instruments, block in sides]),
        )


def _squared_distances(shocks: Array, sigma: Array) -> Array:
    """Give each row's squared Mahalanobis distance e' Σ⁻¹ e, for shocks with shape (E, N)."""
    return np.sum(shocks * (np.linalg.inv(sigma) @ shocks), 0)
