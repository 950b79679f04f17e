"""The covariance of maximum likelihood estimates, from the Hessian in all the parameters.

Let H be the Hessian of −ℓ in θ, β, γ and the parameters of the shocks' distribution. The usual
covariance is H⁻¹. With G clusters whose centred scores sum to s_g, it is

    H⁻¹ (G / (G − 1) Σ_g s_g s_g' + R'R) H⁻¹,

where R holds the slopes of any standardised auxiliary moments.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch

from blpmle.core.estimators.covariance import residual_derivatives, sandwich, to_parameters
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.estimators.terms.auxiliary import linearise_auxiliary
from blpmle.core.layout import Array, Codes, Effects, is_within
from blpmle.core.search.objective import Point
from blpmle.core.search.optimum import Optimum

# The last coordinates are the distinct entries of Σ, or of its inverse. A fit does not report them.
SIGMA_ENTRIES = 3

# A least squares solution ignores singular values under this fraction of the largest.
SINGULAR_VALUE_CUTOFF = 1e-14


@dataclass(frozen=True)
class Information:
    """The derivatives of −ℓ in P coordinates: θ, the linear coefficients, and the distribution's.

    The score of Σ is zero, so the covariance of the rest does not depend on how Σ is written.

    Attributes:
        hessian: H, with shape (P, P).
        scores: by market, with shape (T, P).
        to_parameters: turns the coordinates into the reported parameters, with shape (P − 3, P).
        market: each row's market, with shape (N,).
        row_scores: gives the scores by row, with shape (N, P), at the cost of several evaluations.
            Its argument says whether two or three digits are enough.
        distribution_held: marks the distribution's coordinates that are fixed, or at a bound.
        auxiliary_slopes: R, with shape (M, P).
        offsets: how far from zero these derivatives were measured, in any θ that ended there.
    """

    hessian: Array
    scores: Array
    to_parameters: Array
    market: Codes
    row_scores: Callable[[bool], Array]
    distribution_held: np.ndarray
    auxiliary_slopes: Array
    offsets: Array | None = None

    def covariance(self, held: np.ndarray | None = None, clusters: Codes | None = None) -> Array:
        """Give the inverse Hessian or, with clusters, the sandwich.

        Args:
            held: marks the θ that are treated as known, with shape (K,).
            clusters: each row's cluster, with shape (N,).

        Returns:
            The covariance of the reported parameters. It is NaN for those that are held, and NaN
            throughout if the Hessian is not positive definite.
        """
        meat = None if clusters is None else self._score_variance(clusters)
        return sandwich(self.hessian, meat, self.to_parameters, self._known(held))

    def influence_functions(self, held: np.ndarray, exact: bool) -> Array:
        """Give each row's contribution to the error in θ, which is −H⁻¹ times its centred score.

        Args:
            held: marks the θ that are treated as known, with shape (K,).
            exact: if False, a market's rows share its score evenly, so only their sum is right.

        Returns:
            An array with shape (N + M, K). The last M rows are the loadings on the independent
            errors of any auxiliary moments, each of which has unit variance.
        """
        inverse = sandwich(self.hessian, None, np.eye(len(self.hessian)), self._known(held))
        scores = self.row_scores(True) if exact else self._evenly_split_scores()
        scores = np.vstack([scores - scores.mean(0), self.auxiliary_slopes])
        return -scores @ np.nan_to_num(inverse) @ self.to_parameters[: len(held)].T

    def concentrated_hessian(self, theta_size: int) -> Array:
        """Give the Hessian in θ as the other free parameters b follow: H_θθ − H_θb H_bb⁻¹ H_bθ."""
        hessian = self.hessian
        others = ~self._known(np.ones(theta_size, bool))
        response = np.linalg.lstsq(
            hessian[others][:, others], hessian[others, :theta_size], rcond=SINGULAR_VALUE_CUTOFF
        )[0]
        return hessian[:theta_size, :theta_size] - hessian[:theta_size, others] @ response

    def _score_variance(self, clusters: Codes) -> Array:
        """Give the middle of the sandwich. It is NaN if there is only one cluster."""
        if is_within(self.market, clusters):
            scores = self._evenly_split_scores()
        else:
            scores = self.row_scores(False)
        sums = Effects([clusters]).dummies.T @ scores
        sums -= sums.mean(0)
        count = len(sums)
        small_sample_factor = count / (count - 1) if count > 1 else np.nan
        auxiliary_variance = self.auxiliary_slopes.T @ self.auxiliary_slopes
        return sums.T @ sums * small_sample_factor + auxiliary_variance

    def _evenly_split_scores(self) -> Array:
        return (self.scores / np.bincount(self.market)[:, None])[self.market]

    def _known(self, held: np.ndarray | None) -> np.ndarray:
        """Mark, among all P coordinates, the held θ and those held in the distribution."""
        known = np.zeros(len(self.hessian), bool)
        known[-len(self.distribution_held) :] = self.distribution_held
        if held is not None:
            known[: len(held)] = held
        return known


@torch.inference_mode()
def information(likelihood: Likelihood, sample: int, optimum: Optimum) -> Information:
    """Measure the Hessian and the scores at a feasible end of a search.

    The shocks are linear in β and γ, so the distribution gives the Hessian of −log f in closed
    form, but for the second derivatives of the shocks in θ. Those, and the Hessians of the later
    terms, come from differences between the points with which the search checked its curvature.

    Args:
        likelihood: the criterion.
        sample: the sample's position in the batch.
        optimum: the end of the search, with its probes.
    """
    point = optimum.point
    market = likelihood.batch.samples[sample].market
    theta_size = len(point.theta)
    later_terms = likelihood.terms[1:]

    slopes = residual_derivatives(likelihood.projection, sample, point)
    density = point.shocks.derivatives(slopes)
    density_scores = density.scores[: len(market)].numpy()
    by_shocks = density.shock_gradient.T.flatten()

    def gradient_at(probe: Point) -> Array:
        """Give the gradient in θ, with the derivative of −log f in the shocks held fixed."""
        gradient = (by_shocks @ probe.implied.dependent.flatten(0, 1))[1:].numpy()
        for term in later_terms:
            gradient += term.assess_point(likelihood, sample, probe).gradient[0]
        return gradient

    hessian = density.hessian.numpy()
    hessian[:theta_size, :theta_size] += optimum.second_differences(gradient_at)

    scores = density_scores.copy()
    for term in later_terms:
        scores[:, :theta_size] += term.scores(likelihood, sample, point)
    market_scores = torch.zeros(int(market.max()) + 1, len(hessian), dtype=torch.float64)
    market_scores.index_add_(0, torch.tensor(market), torch.from_numpy(scores))

    @cache
    def row_scores(approximate: bool) -> Array:
        exact = density_scores.copy()
        for term in later_terms:
            exact[:, :theta_size] += term.exact_scores(likelihood, sample, point, approximate)
        return exact

    linear = to_parameters(likelihood.projection, sample, theta_size)
    transform = np.eye(len(hessian))[:-SIGMA_ENTRIES]
    transform[: len(linear), : len(linear)] = linear
    transform[len(linear) :] *= density.parameter_slopes[:, None]

    return Information(
        hessian=hessian,
        scores=market_scores.numpy(),
        to_parameters=transform,
        market=market,
        row_scores=row_scores,
        distribution_held=density.held,
        auxiliary_slopes=linearise_auxiliary(likelihood, point, len(hessian)).slopes,
    )
