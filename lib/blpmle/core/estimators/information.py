"""Covariances of maximum likelihood estimates, from the Hessian in θ, β, γ and the law."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.layout import Array, Codes, Effects, Projection, is_within
from blpmle.core.market import feedback
from blpmle.core.search.multistart import Optimum
from blpmle.core.search.objective import Objective, Point
from blpmle.core.search.starts import natural_units

DEFINITE = 1e-13  # an eigenvalue under this, beside a unit diagonal, is rounding


@dataclass(frozen=True)
class Information:
    """The derivatives of −ℓ in θ, the coefficients on the regressors' bases, and the law.

    The score of Σ is zero, so the covariance of the rest does not depend on how Σ is written.
    """

    hessian: Array  # (P, P)
    scores: Array  # (T, P) by market
    to_parameters: Array  # (P − 3, P) from these coordinates to θ, β, γ and the law but Σ
    market: Codes
    row_scores: Callable[[bool], Array]  # (N, P), roughly if asked. They cost several evaluations
    law_held: np.ndarray  # which of the law's coordinates are fixed, or at a bound
    survey: Array  # (M, P) the scores' loadings on the independent errors of any micro moments
    lift: Array | None = None  # (K,) how far off zero it was measured, in any θ that ended there

    def covariance(self, held: np.ndarray | None = None, clusters: Codes | None = None) -> Array:
        """The inverse Hessian or, given each row's cluster, a sandwich.

        held: (K,) the θ treated as known. Their rows are NaN, as is everything if the Hessian is
        not positive definite.
        """
        meat = None
        if clusters is not None:
            rows = self._shared() if is_within(self.market, clusters) else self.row_scores(False)
            sums = Effects([clusters]).dummies.T @ rows
            sums -= sums.mean(0)
            meat = sums.T @ sums * (len(sums) / (len(sums) - 1) if len(sums) > 1 else np.nan)
            meat += self.survey.T @ self.survey
        return sandwich(self.hessian, meat, self.to_parameters, self._known(held))

    def pulls(self, held: np.ndarray, exact: bool) -> Array:
        """(N + M, K) each row's part in the error of θ, and then the survey's loadings. Only a
        market's sum is right, unless `exact`."""
        inverse = sandwich(self.hessian, None, np.eye(len(self.hessian)), self._known(held))
        rows = self.row_scores(True) if exact else self._shared()
        rows = np.vstack([rows - rows.mean(0), self.survey])
        return -rows @ np.nan_to_num(inverse) @ self.to_parameters[: len(held)].T

    def _shared(self) -> Array:
        return (self.scores / np.bincount(self.market)[:, None])[self.market]

    def in_theta(self, size: int) -> Array:
        """The Hessian in θ, as the other parameters follow."""
        rest, whole = ~self._known(np.ones(size, bool)), self.hessian
        follow = np.linalg.lstsq(whole[rest][:, rest], whole[rest, :size], rcond=1e-14)[0]
        return whole[:size, :size] - whole[:size, rest] @ follow

    def _known(self, held: np.ndarray | None) -> np.ndarray:
        known = np.zeros(len(self.hessian), bool)
        known[-len(self.law_held) :] = self.law_held
        if held is not None:
            known[: len(held)] = held
        return known


@torch.inference_mode()
def information(likelihood: Likelihood, sample: int, optimum: Optimum) -> Information:
    """The information at a feasible end of a search.

    The shocks are linear in β and γ, so the law gives all but the second derivatives in θ of δ,
    g(c) and log |J|. Those come from the points with which the search checked its curvature.
    """
    point, batch = optimum.point, likelihood.batch
    data, size = batch.samples[sample], len(point.theta)
    slopes = residual_derivatives(likelihood.projection, sample, point)
    law = point.shocks.derivatives(slopes)
    hessian, by_row, multipliers = law.hessian, law.scores, law.by_shocks.T.clone()
    multipliers[:, 1] += likelihood.cost_weight  # a term in output is linear, and has no Hessian
    by_cost = point.terms.cost_index[:, 1:]

    def pull(other: Point) -> Array:
        through_rows = multipliers.flatten() @ other.terms.values.flatten(0, 1)
        gradient = (through_rows + other.terms.jacobians.sum(0))[1:].numpy()
        if other.terms.parts is None:
            return gradient
        return gradient + likelihood.survey_criterion(other.terms)[0, 1:]

    @cache
    def row_scores(rough: bool) -> Array:
        """A row's part in the Jacobian is the one that gives its score a mean of zero."""
        units, projector = natural_units(data), point.shocks.projector
        rest = feedback.by_row(batch, point.theta, point.terms, units, projector, rough)
        rows = by_row.numpy().copy()
        rows[:, :size] -= rest + data.form.log_costs * by_cost.numpy()
        return rows

    hessian[:size, :size] += torch.from_numpy(optimum.second_differences(pull))
    by_row[:, :size] += likelihood.cost_weight[:, None] * by_cost
    scores = by_row.new_zeros(len(data.nodes), len(hessian))
    scores.index_add_(0, torch.tensor(data.market), by_row[: len(data.market)])
    scores[:, :size] += point.terms.d_log_jacobians[: len(scores)]
    linear = to_parameters(likelihood.projection, sample, size)
    transform = np.eye(len(hessian))[:-3]
    transform[: len(linear), : len(linear)] = linear
    transform[len(linear) :] *= law.slopes[:, None]
    survey = survey_slopes(likelihood, point, len(hessian))
    return Information(
        hessian.numpy(), scores.numpy(), transform, data.market, row_scores, law.held, survey
    )


def survey_slopes(objective: Objective, point: Point, width: int) -> Array:
    """(M, width) those of the whitened micro moments, in θ and then in what does not move them."""
    whitened = objective.surveyed(point.terms)
    slopes = np.zeros((len(whitened), width))
    slopes[:, : len(point.theta)] = whitened[:, 1:]
    return slopes


def residual_derivatives(projection: Projection, sample: int, point: Point) -> Tensor:
    """The derivatives of (ξ, u) in θ and the coefficients on the two bases, (2, N, ·)."""
    linear = projection.joined[sample] * -projection.sides.T[:, None]
    return torch.cat([point.terms.derivatives, linear], 2)


def to_parameters(projection: Projection, sample: int, size: int) -> Array:
    """The matrix from the `size` θ and the coefficients on the bases to (θ, β, γ)."""
    identity = torch.eye(size, dtype=torch.float64)
    return torch.block_diag(identity, projection.to_coefficients(sample)).numpy()


def sandwich(bread: Array, meat: Array | None, transform: Array, held: np.ndarray | None) -> Array:
    """T B⁻¹ M B⁻ᵀ T', leaving out the parameters that are held. By default M is B, made
    symmetric."""
    kept = np.ones(len(bread), bool)
    if held is not None:
        kept[: len(held)] = ~held
    block = np.ix_(kept, kept)
    result = np.full((len(transform), len(transform)), np.nan)
    if not (np.isfinite(bread[block]).all() and (np.diag(bread[block]) > 0).all()):
        return result
    # A unit diagonal makes the test of definiteness independent of the parameters' units.
    scale = np.sqrt(np.diag(bread[block]))
    scaled = bread[block] / np.outer(scale, scale)
    if np.linalg.eigvalsh(scaled + scaled.T).min(initial=1.0) <= 2 * DEFINITE:
        return result
    inverse = np.linalg.inv(scaled) / np.outer(scale, scale)
    inner = inverse if meat is None else inverse @ meat[block] @ inverse.T
    inner = (inner + inner.T) / 2
    result = transform[:, kept] @ inner @ transform[:, kept].T
    result[~kept[: len(result)]] = result[:, ~kept[: len(result)]] = np.nan
    return result
