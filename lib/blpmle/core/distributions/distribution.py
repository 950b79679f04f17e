"""The seam for the law of the shocks e = (ξ, u), and the paper's law.

A `Distribution` is solved at given outcomes into a value, and all else is asked of that value.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from blpmle.core.layout import Array, Codes, Projection, pick
from blpmle.core.linalg import solve

# The derivatives of Σ⁻¹ in its three distinct entries.
_ENTRIES = torch.from_numpy(np.array([[[1.0, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]]))


class Derivatives(NamedTuple):
    """Those of −log f(e), in C coordinates that move e linearly and then the law's L parameters."""

    shock_gradient: Tensor  # (2, N)
    hessian: Tensor  # (C + L, C + L)
    scores: Tensor  # (N, C + L) by row
    parameter_slopes: Array = np.zeros(
        0
    )  # of the reported parameters, in the law's first coordinates
    held: np.ndarray = np.zeros(3, bool)  # (L,) those that are fixed, or at a bound

    @property
    def by_shocks(self):  # TRANSITION
        return self.shock_gradient

    @property
    def slopes(self):  # TRANSITION
        return self.parameter_slopes


@dataclass(frozen=True)
class Shocks:
    """Those at one θ, with the law that makes them most likely: here independent and normal."""

    residuals: Tensor  # (2, N)
    padding: int = 0  # rows of zeros at the end

    @property
    def parameters(self) -> Array:
        """Those that a fit reports, which are all but Σ."""
        return np.zeros(0)

    @property
    def projector(self) -> tuple[Array, Array]:
        """Two arrays (N, 2, ·), whose product fits the effects that the law accounts for."""
        return (none := np.zeros((self.residuals.shape[1], 2, 0))), none

    def whitened(self, columns: Array) -> Array:
        """Columns (N, 2, ·), turned as the law turns these shocks into independent normal ones."""
        return columns

    def log_densities(self) -> Array:
        """(N,) each row's term in log f, without the padding."""
        errors = self.residuals[:, : -self.padding or None]
        sigma = errors @ errors.T / errors.shape[1]
        distances = (errors * torch.linalg.solve(sigma, errors)).sum(0)
        return (-(distances + sigma.logdet()) / 2).numpy() - math.log(2 * math.pi)

    def derivatives(self, slopes: Tensor) -> Derivatives:
        """For standard errors. slopes: the shocks' derivatives in the coordinates, (2, N, C).

        The law's parameters are the entries of Σ⁻¹, in which it is a Wishart density.
        """
        errors, count = self.residuals, self.residuals.shape[1] - self.padding
        sigma = errors @ errors.T / count
        precision, weighted = torch.linalg.inv_ex(sigma).inverse, _ENTRIES @ errors
        flat, shock_gradient = slopes.flatten(0, 1), precision @ errors
        direct = flat.T @ torch.tensordot(precision, slopes, 1).flatten(0, 1)
        mixed, turned = weighted.flatten(1) @ flat, sigma @ _ENTRIES
        wishart = count / 2 * turned.flatten(1) @ turned.mT.flatten(1).T
        hessian = torch.cat([torch.cat([direct, mixed.T], 1), torch.cat([mixed, wishart], 1)])
        by_entry = ((weighted * errors).sum(1).T - (_ENTRIES * sigma).sum((1, 2))) / 2
        scores = torch.cat([(slopes * shock_gradient[..., None]).sum(0), by_entry], 1)
        return Derivatives(shock_gradient, hessian, scores)


class Solved(NamedTuple):
    """A law at S points. From the outcomes' derivatives in θ, (S, N, 2, K), `assess` gives −log f,
    its gradient, and a semidefinite stand-in for the Hessian of the whole likelihood."""

    shocks: list[Shocks]
    assess: Callable[[Tensor], tuple[Array, Array, Array]]


class Distribution:
    """Bivariate normal, and independent across rows. At Σ = e'e / N the quadratic form is N."""

    def __init__(self, projection: Projection) -> None:
        self.projection = projection
        self.has_cost_density = np.ones(1, bool)  # (N,) or for all: whether a row's u has a density

    def solve(self, samples: Tensor, outcomes: Tensor, rough: bool = False) -> Solved:
        """At the β, γ, effects and parameters that make the outcomes, (S, 2, N), most likely."""
        return self.given(samples, self.projection.residuals(samples, outcomes))

    def given(self, samples: Tensor, errors: Tensor) -> Solved:
        padding = errors.shape[2] - self.projection.counts[samples.numpy()]
        return Solved(list(map(Shocks, errors, padding)), partial(self._assess, samples, errors))

    @property
    def counts_u(self):  # TRANSITION
        return self.has_cost_density

    def restricted(self) -> Self:
        """The same law, with the degrees of freedom that any effects take counted."""
        return self

    def _assess(
        self, samples: Tensor, errors: Tensor, slopes: Tensor
    ) -> tuple[Array, Array, Array]:
        """The curvature is that of generalised least squares, after the regressors and the shocks
        themselves are partialled out. In a linear system that is the information matrix: the
        Jacobian cancels the part of the slopes that is endogenous.
        """
        counts, size = self.projection.counts[samples.numpy()], slopes.shape[3]
        columns = torch.cat([slopes.flatten(2), errors.mT], 2)
        own = (columns.mT @ columns).numpy()
        mixed = (columns.mT @ pick(self.projection.joined, samples)).numpy()
        overlap = self.projection.overlap[samples.numpy()]
        cross = np.concatenate(
            [
                np.concatenate([own, mixed], 2),
                np.concatenate([mixed.transpose(0, 2, 1), overlap], 2),
            ],
            1,
        )
        with np.errstate(all="ignore"):
            sigma = own[:, -2:, -2:] / counts[:, None, None]
            determinant = sigma[:, 0, 0] * sigma[:, 1, 1] - sigma[:, 0, 1] ** 2
            precision = sigma[:, ::-1, ::-1] * [[1, -1], [-1, 1]] / determinant[:, None, None]
            value = counts * (math.log(2 * math.pi) + 1 + np.log(determinant) / 2)
            by_shock = own[:, : 2 * size, -2:].reshape(-1, 2, size, 2)
            gradient = (by_shock * precision[:, :, None]).sum((1, 3))

            order, side = _layout(size, *self.projection.widths)
            cross = cross[:, order[:, None], order] * precision[:, side[:, None], side]
            # θ enters both equations, so its two sets of columns are added together.
            top, rest = cross[:, :size] + cross[:, size : 2 * size], slice(2 * size, None)
            direct, mixed = top[..., :size] + top[..., size : 2 * size], top[..., rest]
            system = map(torch.from_numpy, (cross[:, rest, rest], mixed.transpose(0, 2, 1)))
            return value, gradient, direct - mixed @ solve(*system).numpy()


@cache
def _layout(size: int, demand: int, cost: int) -> tuple[Codes, Codes]:
    """The columns of the curvature's system, and the equation of each. Each equation has its
    slopes, both shocks and its basis."""
    shocks = [2 * size, 2 * size + 1]
    order = np.r_[: 2 * size, shocks, shocks, 2 * size + 2 + np.arange(demand + cost)]
    return order, np.repeat([0, 1] * 3, [size, size, 2, 2, demand, cost])
