"""The seam for linear parameters: taking out of δ and g(c) what β, γ and effects explain."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from blpmle.core.als import SWEEPS, TOLERANCE
from blpmle.core.arrays import Array
from blpmle.core.layout.batch import Batch, pick


class Projection:
    """Orthonormal bases of each sample's X and W, less what its effects explain of them."""

    def __init__(self, batch: Batch) -> None:
        self.effects = [sample.effects for sample in batch.samples]
        self._absorbs = any(map(any, self.effects))
        self.counts = batch.counts.numpy()
        sides = zip(*(s.absorbed(s.demand, s.cost) for s in batch.samples), strict=True)
        bases, self._triangles = zip(
            *(torch.linalg.qr(batch.by_row(x)) for x in sides), strict=True
        )
        self.widths = [basis.shape[2] for basis in bases]
        self.joined = torch.cat(bases, 2)  # (R, N, P)
        demand, cost = self.joined.split(self.widths, 2)
        self.bases = demand, cost
        # (P, 2) one where a column belongs to an equation.
        self.sides = torch.eye(2, dtype=torch.float64).repeat_interleave(
            torch.tensor(self.widths), 0
        )

    @cached_property
    def overlap(self) -> Array:
        """(R, P, P) the products of the bases' columns."""
        return (self.joined.mT @ self.joined).numpy()

    @cached_property
    def inverses(self) -> list[Tensor]:
        """For each equation, R⁻¹, where its regressors are the basis times R."""
        return [torch.stack([torch.linalg.inv(x) for x in each]) for each in self._triangles]

    def to_coefficients(self, sample: int) -> Tensor:
        """The matrix that turns coefficients on the two bases into (β, γ)."""
        return self._inverse[sample]

    @cached_property
    def _inverse(self) -> list[Tensor]:
        return list(map(torch.block_diag, *self.inverses))

    def coefficients(self, sample: int, fitted: Tensor) -> Array:
        """(β, γ), from the fitted values, (2, N)."""
        on_bases = ((fitted @ self.joined[sample]).T * self.sides).sum(1)
        return (self.to_coefficients(sample) @ on_bases).numpy()

    def absorb(self, samples: Tensor, values: Tensor) -> Tensor:
        """What the effects leave of values (S, 2, N, …)."""
        if not self._absorbs:
            return values
        left = values.clone()
        for s, sample in enumerate(samples.tolist()):
            for effects, side in zip(self.effects[sample], left[s].numpy(), strict=True):
                side[: self.counts[sample]] = effects.absorb(side[: self.counts[sample]])
        return left

    def least_squares(self, samples: Tensor, outcomes: Tensor) -> Tensor:
        """The residuals of each equation on its own, (S, 2, N)."""
        joined, outcomes = pick(self.joined, samples), self.absorb(samples, outcomes)
        return outcomes - (outcomes @ joined * self.sides.T) @ joined.mT

    def residuals(self, samples: Tensor, outcomes: Tensor) -> Tensor:
        """The (ξ, u), (S, 2, N), that minimise |Σ|; NaN if their iteration never rests.

        It alternates between the equations as `als.minimising_step` does, but on the few
        coefficients by which the residuals differ from those of least squares.
        """
        joined, p = pick(self.joined, samples), self.widths[0]
        ols = self.least_squares(samples, outcomes)
        squares, across = (ols @ ols.mT).numpy(), (ols @ joined).numpy()
        overlap = self.overlap[samples.numpy(), :p, p:]

        def stepper(side: int, own: slice, rest: slice, turn: Array) -> Callable[[Array], Array]:
            theirs, ours = across[:, 1 - side, None, own], across[:, side, rest, None]
            product, square = squares[:, :1, 1:], squares[:, 1 - side, 1 - side, None, None]

            def step(other: Array) -> Array:
                projected = theirs + other @ turn
                left = square + _square(other) - _square(projected)
                return projected * ((product + other @ ours) / left)

            return step

        demand, cost = slice(p), slice(p, None)
        for_beta = stepper(0, demand, cost, overlap.transpose(0, 2, 1))
        for_gamma = stepper(1, cost, demand, overlap)
        gamma, limit = np.zeros_like(across[:, :1, cost]), TOLERANCE**2 * squares[:, 1:, 1:]
        with np.errstate(all="ignore"):
            for _ in range(SWEEPS):
                previous, gamma = gamma, for_gamma(for_beta(gamma))
                if not (moving := _square(gamma - previous) > limit).any():
                    break
            beta = for_beta(gamma)
        shifts = np.where(moving, np.nan, np.concatenate([beta, gamma], 2))
        return ols + (torch.from_numpy(shifts) * self.sides.T) @ joined.mT


def _square(rows: Array) -> Array:
    return rows @ rows.transpose(0, 2, 1)
