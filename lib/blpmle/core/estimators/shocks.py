"""The seam for the law of the shocks e = (ξ, u), and the paper's law."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from blpmle.core.estimators.projection import Projection
from blpmle.core.layout.panel import Panel, pick
from blpmle.core.layout.sample import Array

# The derivatives of Σ⁻¹ in its three distinct entries.
_ENTRIES = torch.tensor([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]], dtype=torch.float64)


class Derivatives(NamedTuple):
    """Those of −log f(e), in C coordinates that move e linearly and then the law's L parameters."""

    by_shocks: Tensor  # (2, N)
    hessian: Tensor  # (C + L, C + L)
    scores: Tensor  # (N, C + L) by row
    slopes: Array = np.zeros(0)  # of the reported parameters, in the law's first coordinates
    held: np.ndarray = np.zeros(3, bool)  # (L,) those that are fixed, or at a bound


class Law(ABC):
    """A density f of the shocks, whose own parameters are concentrated out with β and γ."""

    def __init__(self, panel: Panel, projection: Projection) -> None:
        self.panel, self.projection = panel, projection

    @abstractmethod
    def residuals(self, samples: Tensor, outcomes: Tensor, rough: bool = False) -> Tensor:
        """The shocks, (S, 2, N), at the β, γ and effects that make the outcomes most likely."""

    @abstractmethod
    def assess(self, samples: Tensor, errors: Tensor, slopes: Tensor) -> tuple[Array, Array, Array]:
        """−log f at its best parameters (S,), its gradient in θ (S, K), and a curvature (S, K, K).

        slopes: the outcomes' derivatives in θ, (S, N, 2, K). The curvature stands in for the
        Hessian of the whole likelihood, and is positive semidefinite.
        """

    @abstractmethod
    def derivatives(self, sample: int, errors: Tensor, slopes: Tensor) -> Derivatives:
        """For standard errors. slopes: the shocks' derivatives in the coordinates, (2, N, C)."""

    @abstractmethod
    def log_densities(self, errors: Tensor) -> Array:
        """(N,) each row's term in log f, for shocks (2, N) with no padding."""

    def parameters(self, errors: Tensor) -> Array:
        """Those that a fit reports, which are all but Σ."""
        return np.zeros(0)

    def innovations(self, errors: Tensor, columns: Array) -> Array:
        """Columns (N, 2, C), turned as the law turns these shocks into independent normal ones."""
        return columns


class Normal(Law):
    """Bivariate normal, and independent across rows. At Σ = e'e / N the quadratic form is N."""

    def residuals(self, samples: Tensor, outcomes: Tensor, rough: bool = False) -> Tensor:
        return self.projection.residuals(samples, outcomes)

    def log_densities(self, errors: Tensor) -> Array:
        sigma = errors @ errors.T / errors.shape[1]
        distances = (errors * torch.linalg.solve(sigma, errors)).sum(0)
        return (-(distances + sigma.logdet()) / 2).numpy() - math.log(2 * math.pi)

    def assess(self, samples: Tensor, errors: Tensor, slopes: Tensor) -> tuple[Array, Array, Array]:
        """The curvature is that of generalised least squares, after the regressors and the shocks
        themselves are partialled out. In a linear system that is the information matrix: the
        Jacobian cancels the part of the slopes that is endogenous.
        """
        counts, size = self.panel.counts.numpy()[samples.numpy()], slopes.shape[3]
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

            # Each equation has its slopes, both shocks and its basis.
            shocks = [2 * size, 2 * size + 1]
            order = np.r_[: 2 * size, shocks, shocks, 2 * size + 2 : cross.shape[1]]
            side = np.repeat([0, 1] * 3, [size, size, 2, 2, *self.projection.widths])
            cross = cross[:, order[:, None], order] * precision[:, side[:, None], side]
            # θ enters both equations, so its two sets of columns are added together.
            top, rest = cross[:, :size] + cross[:, size : 2 * size], slice(2 * size, None)
            direct, mixed = top[..., :size] + top[..., size : 2 * size], top[..., rest]
            system = map(torch.from_numpy, (cross[:, rest, rest], mixed.transpose(0, 2, 1)))
            return value, gradient, direct - mixed @ torch.linalg.solve_ex(*system).result.numpy()

    def derivatives(self, sample: int, errors: Tensor, slopes: Tensor) -> Derivatives:
        """The law's parameters are the entries of Σ⁻¹, in which it is a Wishart density."""
        count = int(self.panel.counts[sample])
        sigma = errors @ errors.T / count
        precision, weighted = torch.linalg.inv_ex(sigma).inverse, _ENTRIES @ errors
        flat, by_shocks = slopes.flatten(0, 1), precision @ errors
        direct = flat.T @ torch.tensordot(precision, slopes, 1).flatten(0, 1)
        mixed, turned = weighted.flatten(1) @ flat, sigma @ _ENTRIES
        wishart = count / 2 * turned.flatten(1) @ turned.mT.flatten(1).T
        hessian = torch.cat([torch.cat([direct, mixed.T], 1), torch.cat([mixed, wishart], 1)])
        by_entry = ((weighted * errors).sum(1).T - (_ENTRIES * sigma).sum((1, 2))) / 2
        scores = torch.cat([(slopes * by_shocks[..., None]).sum(0), by_entry], 1)
        return Derivatives(by_shocks, hessian, scores)
