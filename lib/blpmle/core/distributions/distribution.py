"""What the likelihood asks of the distribution of the shocks e = (ξ, u), and the paper's one.

A `Distribution` is solved at the outcomes δ and g(c) of some θ. That concentrates out β, γ, any
effects and the distribution's own parameters, and gives `Shocks`, which answer all later questions.

The classes here implement the paper's distribution: normal with covariance Σ, and independent
across the N rows. Its most likely Σ is e'e / N, at which

    −log f = N (log 2π + 1 + log |Σ| / 2).

The module `composite` subclasses them for every other distribution.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from blpmle.core.layout import Array, Codes, Projection, of_samples
from blpmle.core.linalg import solve

# The derivatives of the symmetric matrix Σ⁻¹ in its three distinct entries, with shape (3, 2, 2).
_ENTRY_SLOPES = torch.from_numpy(np.array([[[1.0, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]]))
# The signs in the inverse of a 2 × 2 matrix.
_COFACTOR_SIGNS = np.array([[1, -1], [-1, 1]])


class Derivatives(NamedTuple):
    """The derivatives of −log f that standard errors need.

    The variables are C that move the shocks linearly, and then the distribution's L coordinates.
    The last three coordinates are those of Σ.

    Attributes:
        shock_gradient: the gradient in the shocks, with shape (2, N).
        hessian: the Hessian in the variables, with shape (C + L, C + L).
        scores: each row's term of the gradient in the variables, with shape (N, C + L).
        parameter_slopes: the derivative of each of the L − 3 reported parameters in its coordinate.
        held: which coordinates are fixed or at a bound, with shape (L,).
    """

    shock_gradient: Tensor
    hessian: Tensor
    scores: Tensor
    parameter_slopes: Array = np.zeros(0)
    held: np.ndarray = np.zeros(3, bool)


@dataclass(frozen=True)
class Shocks:
    """The shocks at one θ, with the distribution that makes them most likely.

    Attributes:
        residuals: ξ and u, with shape (2, N).
        padding: how many of the N rows are zeros at the end, which a shorter sample of a batch has.
    """

    residuals: Tensor
    padding: int = 0

    @property
    def parameters(self) -> Array:
        """The distribution's parameters that a fit reports, which are all but Σ."""
        return np.zeros(0)

    @property
    def projector(self) -> tuple[Array, Array]:
        """Two arrays, `left` and `right`, each with shape (N, 2, ·), for the bias correction.

        `right` times the transpose of `left` is the matrix that fits the effects to the shocks.
        They have no columns unless the distribution is `restricted`.
        """
        empty = np.zeros((self.residuals.shape[1], 2, 0))
        return empty, empty

    def whitened(self, columns: Array) -> Array:
        """Apply the transformation that gives these shocks independent rows of equal covariance.

        Args:
            columns: any directions in the shocks, with shape (N, 2, ·).

        Returns:
            The transformed columns, with the same shape.
        """
        return columns

    def log_densities(self) -> Array:
        """Each row's term in log f, without the padding."""
        shocks = self.residuals[:, : self._row_count]
        sigma = shocks @ shocks.T / self._row_count
        distances = (shocks * torch.linalg.solve(sigma, shocks)).sum(0)
        return (-(distances + sigma.logdet()) / 2).numpy() - math.log(2 * math.pi)

    def derivatives(self, slopes: Tensor) -> Derivatives:
        """Differentiate −log f, for standard errors.

        The coordinates here are the three entries of Q = Σ⁻¹, in which −log f is a constant plus
        (Σ_n e_n' Q e_n − N log |Q|) / 2. With E_i = ∂Q/∂(entry i), the Hessian in the entries is
        N tr(Σ E_i Σ E_j) / 2.

        Args:
            slopes: the derivatives of the shocks in C variables, with shape (2, N, C).

        Returns:
            The derivatives in those variables and in the coordinates.
        """
        shocks = self.residuals
        sigma = shocks @ shocks.T / self._row_count
        precision = torch.linalg.inv_ex(sigma).inverse
        shock_gradient = precision @ shocks
        gradient_by_entry = _ENTRY_SLOPES @ shocks  # (3, 2, N)

        columns = slopes.flatten(0, 1)
        in_variables = columns.T @ torch.tensordot(precision, slopes, 1).flatten(0, 1)
        mixed = gradient_by_entry.flatten(1) @ columns
        products = sigma @ _ENTRY_SLOPES
        in_entries = self._row_count / 2 * products.flatten(1) @ products.mT.flatten(1).T
        top = torch.cat([in_variables, mixed.T], 1)
        bottom = torch.cat([mixed, in_entries], 1)

        variable_scores = (slopes * shock_gradient[..., None]).sum(0)
        quadratic_forms = (gradient_by_entry * shocks).sum(1).T
        entry_scores = (quadratic_forms - (_ENTRY_SLOPES * sigma).sum((1, 2))) / 2
        scores = torch.cat([variable_scores, entry_scores], 1)
        return Derivatives(shock_gradient, torch.cat([top, bottom]), scores)

    @property
    def _row_count(self) -> int:
        return self.residuals.shape[1] - self.padding


class Solved(NamedTuple):
    """A distribution that has been solved at S values of θ, which has K entries.

    Attributes:
        shocks: those of each point. They are NaN where the solve failed.
        assess: a function of the outcomes' derivatives in θ, with shape (S, N, 2, K). It returns
            −log f with shape (S,), its gradient in θ with shape (S, K), and a semidefinite stand-in
            for the Hessian of the whole negative log-likelihood, with shape (S, K, K).
    """

    shocks: list[Shocks]
    assess: Callable[[Tensor], tuple[Array, Array, Array]]


class Distribution:
    """The paper's distribution: bivariate normal, and independent across rows.

    Args:
        projection: least squares on the regressors and effects of each sample in a batch.

    Attributes:
        has_cost_density: whether f includes a row's cost shock, with shape (N,), or (1,) for all
            rows. A row whose cost shock is integrated out has no term in log cost either.
    """

    def __init__(self, projection: Projection) -> None:
        self.projection = projection
        self.has_cost_density = np.ones(1, bool)

    def solve(self, samples: Tensor, outcomes: Tensor, approximate: bool = False) -> Solved:
        """Find the β, γ, effects and parameters that make the outcomes most likely.

        Args:
            samples: the batch's sample for each of S points, with shape (S,).
            outcomes: δ and g(c), with shape (S, 2, N).
            approximate: whether a loose tolerance will do, as it does early in a search.

        Returns:
            The solution at each point.
        """
        return self.given(samples, self.projection.residuals(samples, outcomes))

    def given(self, samples: Tensor, shocks: Tensor) -> Solved:
        """Like `solve`, for shocks (S, 2, N) that a variant of the likelihood has found itself."""
        padding = shocks.shape[2] - self.projection.counts[samples.numpy()]
        return Solved(list(map(Shocks, shocks, padding)), partial(self._assess, samples, shocks))

    def restricted(self) -> Self:
        """The same distribution, solved by restricted maximum likelihood if there are effects."""
        return self

    def _assess(
        self, samples: Tensor, shocks: Tensor, slopes: Tensor
    ) -> tuple[Array, Array, Array]:
        """This is `Solved.assess`. All its results come from one matrix of cross products."""
        counts = self.projection.counts[samples.numpy()]
        size = slopes.shape[3]
        # The columns are the slopes of δ, those of g(c), and then ξ and u.
        columns = torch.cat([slopes.flatten(2), shocks.mT], 2)
        products = (columns.mT @ columns).numpy()
        with np.errstate(all="ignore"):
            sigma = products[:, -2:, -2:] / counts[:, None, None]
            determinant = sigma[:, 0, 0] * sigma[:, 1, 1] - sigma[:, 0, 1] ** 2
            precision = sigma[:, ::-1, ::-1] * _COFACTOR_SIGNS / determinant[:, None, None]
            value = counts * (math.log(2 * math.pi) + 1 + np.log(determinant) / 2)

            # By the envelope theorem, the gradient is Σ_n (∂e_n/∂θ)' Σ⁻¹ e_n.
            slopes_by_shocks = products[:, : 2 * size, -2:].reshape(-1, 2, size, 2)
            gradient = (slopes_by_shocks * precision[:, :, None]).sum((1, 3))
            return value, gradient, self._curvature_in_theta(samples, columns, products, precision)

    def _curvature_in_theta(
        self, samples: Tensor, columns: Tensor, products: Array, precision: Array
    ) -> Array:
        """The Hessian of generalised least squares, with the regressors and shocks partialled out.

        In a linear system that is the information matrix. The Jacobian's term cancels the part of
        the slopes that is endogenous, which is the part that the shocks explain.

        Args:
            samples: the sample of each point.
            columns: both equations' slopes and then both shocks, with shape (S, N, 2K + 2).
            products: the cross products of those columns.
            precision: Σ⁻¹, with shape (S, 2, 2).
        """
        size = (columns.shape[2] - 2) // 2
        with_bases = (columns.mT @ of_samples(self.projection.joint_basis, samples)).numpy()
        of_bases = self.projection.basis_products[samples.numpy()]
        top = np.concatenate([products, with_bases], 2)
        bottom = np.concatenate([with_bases.transpose(0, 2, 1), of_bases], 2)
        cross = np.concatenate([top, bottom], 1)

        # A pair of columns is weighted by the entry of Σ⁻¹ for their two equations.
        order, equation = _system_columns(size, *self.projection.widths)
        weighted = cross[:, order[:, None], order] * precision[:, equation[:, None], equation]

        # θ enters both equations, so its two sets of columns are added together.
        in_demand = slice(size)
        in_costs = slice(size, 2 * size)
        rest = slice(2 * size, None)
        theta_rows = weighted[:, in_demand] + weighted[:, in_costs]
        direct = theta_rows[..., in_demand] + theta_rows[..., in_costs]
        mixed = theta_rows[..., rest]
        response = solve(torch.from_numpy(weighted[:, rest, rest]), torch.from_numpy(mixed).mT)
        return direct - mixed @ response.numpy()


@cache
def _system_columns(size: int, demand_width: int, cost_width: int) -> tuple[Codes, Codes]:
    """Lay out the curvature's system, in which each equation has its slopes, ξ, u and its basis.

    Returns:
        For each of the system's columns, its place among the cross products, and its equation.
    """
    slopes = np.arange(2 * size)
    shocks = 2 * size + np.arange(2)
    bases = 2 * size + 2 + np.arange(demand_width + cost_width)
    order = np.concatenate([slopes, shocks, shocks, bases])
    equation = np.repeat([0, 1, 0, 1, 0, 1], [size, size, 2, 2, demand_width, cost_width])
    return order, equation
