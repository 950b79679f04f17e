"""The GMM criterion N g' W g on the moments E[Z_d ξ] = 0 and E[Z_s u] = 0."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from blpmle.core.information import residual_derivatives, sandwich, to_parameters
from blpmle.core.objective import Objective, Point, price_units
from blpmle.core.panel import Panel
from blpmle.core.sample import Array, Codes
from blpmle.core.terms import Terms


@dataclass(frozen=True)
class Weighting:
    """How the covariance of the moments is estimated: robust, or clustered."""

    clusters: Codes | None = None  # (N,)
    # Moments are centred before they are summed within clusters, as in PyBLP, or after, as in
    # Andrews, Gentzkow and Shapiro (2017). The two differ when clusters differ in size.
    centre_clusters: bool = False

    def covariance(self, contributions: Array) -> Array:
        """S, from each row's contribution to the moments, (N, M)."""
        sums = contributions if self.centre_clusters else contributions - contributions.mean(0)
        if self.clusters is not None:
            rows, sums = sums, np.zeros((self.clusters.max() + 1, contributions.shape[1]))
            np.add.at(sums, self.clusters, rows)
        if self.centre_clusters:
            sums = sums - sums.mean(0)
        return sums.T @ sums


class Moments(Objective):
    """The criterion in θ, with β and γ at their linear IV-GMM values.

    instruments: (Z_d, Z_s) for each sample, of full rank and including the regressors. They are
    replaced by orthonormal bases Q, in which N g' W g = (Q'e)' W (Q'e) and 2SLS has W = I.
    """

    floors_costs = True

    def __init__(self, panel: Panel, instruments: Sequence[tuple[Array, Array]]) -> None:
        super().__init__(panel)
        self.instruments = [
            panel.by_row([np.linalg.qr(pair[side])[0] for pair in instruments]) for side in (0, 1)
        ]
        # Which of the M moments each sample has: they may have different numbers of instruments.
        self.used = torch.cat([q.abs().amax(1) > 0 for q in self.instruments], 1)
        self.loadings = torch.stack(
            [
                torch.block_diag(
                    *(q[r].T @ x[r] for q, x in zip(self.instruments, panel.bases, strict=True))
                )
                for r in range(len(panel.samples))
            ]
        )
        scale = torch.ones(self.used.shape, dtype=torch.float64)
        if not panel.form.log_costs:
            scale[:, self.instruments[0].shape[2] :] /= price_units(panel)[:, None]
        self._set_weights(torch.diag_embed(scale))

    def _set_weights(self, root: Tensor) -> None:
        """W = root' root. The best linear parameters and what they leave are linear in Q'y."""
        self.root = root
        q, r = torch.linalg.qr(root @ self.loadings)
        self.to_coefficients = torch.linalg.solve_triangular(r, q.mT @ root, upper=True)
        self.to_misfit = root - q @ (q.mT @ root)

    def reweight(self, points: Sequence[Point], weighting: Weighting) -> None:
        """Sets each sample's W to the inverse covariance of its moments at a point.

        Adding A D A' to the covariance, for the loadings A of the linear parameters and any
        positive D, changes neither the criterion nor those parameters (Rao's unified least
        squares). It lets a moment that its own coefficient fits exactly, such as that of a dummy
        for one row, have no variance. If the sum is singular, the criterion becomes undefined.
        """
        roots = []
        for sample, point in enumerate(points):
            unused = torch.diag((~self.used[sample]).to(torch.float64))
            covariance = torch.from_numpy(self._covariance(sample, point, weighting)) + unused
            widths = torch.tensor([q.shape[2] for q in self.instruments])
            scale = point.residuals.square().mean(1).sqrt().repeat_interleave(widths)
            loadings = scale[:, None] * self.loadings[sample]
            covariance += loadings @ loadings.T
            factor, failed = torch.linalg.cholesky_ex(covariance)
            if failed or (factor.diagonal() ** 2 < 1e-11 * covariance.diagonal()).any():
                factor = torch.full_like(factor, torch.nan)
            identity = torch.eye(len(factor), dtype=torch.float64)
            roots.append(torch.linalg.solve_triangular(factor, identity, upper=False))
        self._set_weights(torch.stack(roots))

    def assess(self, samples: Tensor, terms: Terms) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        columns = torch.cat([terms.outcomes[..., None], terms.derivatives], 3)
        moments = torch.cat(
            [q[samples].mT @ columns[:, side] for side, q in enumerate(self.instruments)], 1
        )
        misfit = self.to_misfit[samples] @ moments
        cross = misfit.mT @ misfit
        demand, cost = (basis[samples] for basis in self.panel.bases)
        coefficients = self.to_coefficients[samples] @ moments[..., :1]
        on_demand, on_cost = coefficients.split([demand.shape[2], cost.shape[2]], 1)
        residuals = terms.outcomes - torch.cat([demand @ on_demand, cost @ on_cost], 2).mT
        return cross[:, 0, 0], 2 * cross[:, 0, 1:], 2 * cross[:, 1:, 1:], residuals

    def covariance(
        self, sample: int, point: Point, weighting: Weighting, held: np.ndarray | None = None
    ) -> Array:
        """(G'WG)⁻¹ G'W S W G (G'WG)⁻¹ for (θ, β, γ). The θ that are `held` get NaN."""
        slopes = residual_derivatives(self.panel, sample, point)
        g = torch.cat([q[sample].T @ slopes[side] for side, q in enumerate(self.instruments)])
        weighted = (self.root[sample].T @ self.root[sample] @ g).numpy()
        meat = weighted.T @ self._covariance(sample, point, weighting) @ weighted
        return sandwich(g.numpy().T @ weighted, meat, to_parameters(self.panel, sample), held)

    def _covariance(self, sample: int, point: Point, weighting: Weighting) -> Array:
        pairs = zip(self.instruments, point.residuals, strict=True)
        contributions = torch.cat([q[sample] * errors[:, None] for q, errors in pairs], 1)
        return weighting.covariance(contributions[: self.panel.counts[sample]].numpy())
