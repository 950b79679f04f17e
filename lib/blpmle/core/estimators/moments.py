"""The GMM criterion N g' W g on the moments E[Z_d ξ] = 0 and E[Z_s u] = 0."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad

from blpmle.core.distributions.law import Shocks
from blpmle.core.estimators.information import (
    residual_derivatives,
    sandwich,
    survey_slopes,
    to_parameters,
)
from blpmle.core.layout import ALPHA, Array, Batch, Codes, pick
from blpmle.core.market.terms import Terms
from blpmle.core.search.objective import COST_FLOOR, Assessment, Objective, Point, price_units

SINGULAR = 1e-11  # a moment that others leave so little of its variance differs only by rounding


@dataclass(frozen=True)
class Weighting:
    """How the covariance of the moments is estimated: robust, or clustered."""

    clusters: Codes | None = None  # (N,)
    # Moments are centred before they are summed within clusters, as in PyBLP, or after, as in
    # Andrews, Gentzkow and Shapiro (2017). The two differ when clusters differ in size.
    centre_clusters: bool = False
    # For standard errors, each equation's N / (N − G), where its G effects are counted.
    inflation: tuple[float, float] = (1.0, 1.0)
    exact: np.ndarray | None = None  # (2, N) rows that an equation fits exactly, and does not count

    def covariance(self, sides: Sequence[Array]) -> Array:
        """S, from each row's contribution to each equation's moments, (N, ·)."""
        centred = []
        for k, sums in enumerate(sides):
            counts: Array = np.ones((len(sums), 1))
            if self.exact is not None:  # a third set of moments has both shocks
                counts -= np.reshape(self.exact[k] if k < 2 else self.exact.any(0), (-1, 1))
            if self.clusters is not None:
                rows = np.arange(len(sums))
                adder = sparse.csr_array((np.ones(len(rows)), (self.clusters, rows)))
                sums, counts = adder @ sums, adder @ counts
            counts = np.minimum(counts, 1) if self.centre_clusters else counts
            centred.append(sums - counts * (sums.sum(0) / counts.sum()))
        return (whole := np.hstack(centred)).T @ whole

    def take(self, rows: Codes) -> "Weighting":
        clusters = None if self.clusters is None else self.clusters[rows]
        return replace(self, clusters=clusters, exact=None)


class Moments(Objective):
    """The criterion in θ, with β and γ at their linear IV-GMM values.

    instruments: (Z_d, Z_s) for each sample, of full rank and including the regressors. They are
    replaced by orthonormal bases Q, in which N g' W g = (Q'e)' W (Q'e) and 2SLS has W = I.
    """

    floors_costs = True
    products = 0  # how many more moments, of the product ξ u, come last
    linear_price = False  # whether α is concentrated out too, and held at zero in θ

    def __init__(self, batch: Batch, instruments: Sequence[tuple[Array, Array]]) -> None:
        super().__init__(batch)
        pairs = [s.absorbed(*pair) for s, pair in zip(batch.samples, instruments, strict=True)]
        self.instruments = [
            batch.by_row([np.linalg.qr(pair[side])[0] for pair in pairs]) for side in (0, 1)
        ]
        # Which of the M moments each sample has: they may have different numbers of instruments.
        self.used = torch.cat([q.abs().amax(1) > 0 for q in self.instruments], 1)
        sides = list(zip(self.instruments, self.projection.bases, strict=True))
        loadings = ([q[r].T @ x[r] for q, x in sides] for r in range(len(pairs)))
        self.loadings = torch.stack([torch.block_diag(*pair) for pair in loadings])
        self.used = pad(self.used, (0, self.products), value=True)
        money_units = self.money_units(batch)
        self.cost_floor = COST_FLOOR * money_units
        scale = torch.ones(self.used.shape, dtype=torch.float64)
        if not batch.form.log_costs:
            scale[:, self.instruments[0].shape[2] :] /= money_units[:, None]
        self._set_weights(torch.diag_embed(scale))

    @staticmethod
    def money_units(batch: Batch) -> Tensor:
        """For each sample, the unit in which the first weights and the cost floor measure money.

        It is a power of ten, so that prices of order one give the published estimator and PyBLP's.
        """
        return price_units(batch)

    def _set_weights(self, root: Tensor) -> None:
        """W = root' root. The best linear parameters and what they leave are linear in Q'y."""
        self.root, root = root, root[..., : self.loadings.shape[1]]
        q, r = torch.linalg.qr(root @ self.loadings)
        self.to_coefficients = torch.linalg.solve_triangular(r, q.mT @ root, upper=True)
        self.to_misfit = root - q @ (q.mT @ root)

    @torch.inference_mode()
    def reweight(self, residuals: Sequence[Tensor], weighting: Weighting) -> None:
        """Sets each sample's W to the inverse covariance of its moments, at given (ξ, u).

        Adding A D A' to the covariance, for the loadings A of the linear parameters and any
        positive D, changes neither the criterion nor those parameters (Rao's unified least
        squares). It lets a moment that its own coefficient fits exactly, such as that of a dummy
        for one row, have no variance. If the sum is singular, the criterion becomes undefined.
        """
        roots = []
        for sample, errors in enumerate(residuals):
            unused = torch.diag((~self.used[sample]).to(torch.float64))
            covariance = torch.from_numpy(self._covariance(sample, errors, weighting)) + unused
            widths = torch.tensor([q.shape[2] for q in self.instruments])
            scale = errors.square().mean(1).sqrt().repeat_interleave(widths)
            loadings = pad(scale[:, None] * self.loadings[sample], (0, 0, 0, self.products))
            if not self.products or self.batch.samples[sample].exact.any():
                covariance += loadings @ loadings.T
            factor, failed = torch.linalg.cholesky_ex(covariance)
            if failed or (factor.diagonal() ** 2 < SINGULAR * covariance.diagonal()).any():
                factor = torch.full_like(factor, torch.nan)
            identity = torch.eye(len(factor), dtype=torch.float64)
            roots.append(torch.linalg.solve_triangular(factor, identity, upper=False))
        self._set_weights(torch.stack(roots))

    def concentrated(self) -> "Moments | None":
        """The criterion with α concentrated out, if it is free and only δ has it, linearly."""
        form, samples = self.batch.form, self.batch.samples
        if form.supply or form.lognormal or form.applied or self.limits.holds_alpha:
            return None
        if not all((s.nodes[t][ALPHA] == -1).all() for s in samples for t, _ in s.rules):
            return None
        limits = replace(self.limits, fixed=self.limits.fixed | form.mask("alpha"))
        return self.but(linear_price=True, limits=limits)

    def at_alpha(self, sample: int, point: Point, alpha: float | None = None) -> Point:
        """A point of the `concentrated` criterion moved to another α, by default the best."""
        if not point.feasible:
            return point
        index, terms, theta = torch.tensor([sample]), Terms.stack([point.terms]), point.theta.copy()
        if alpha is None:
            alpha = theta[ALPHA] + float(self._price_step(index, self._moments(index, terms)))
        terms.levels[..., 0].add_(terms.levels[..., 1 + ALPHA], alpha=alpha - theta[ALPHA])
        theta[ALPHA] = alpha
        return self.reuse([sample], [replace(point, theta=theta, terms=next(iter(terms)))])[0]

    def _moments(self, samples: Tensor, terms: Terms) -> Tensor:
        """(S, M, 1 + K) Q'y, and its derivatives."""
        sides = zip(self.instruments, terms.values.unbind(2), strict=True)
        return torch.cat([columns.mT @ pick(q, samples) for q, columns in sides], 2).mT

    def _price_step(self, samples: Tensor, moments: Tensor, columns: int = 1) -> Tensor:
        """(S, 1, columns) the change in α that best offsets the value, and then each derivative."""
        misfit = pick(self.to_misfit, samples) @ moments
        cross = misfit[..., 1 + ALPHA, None].mT @ misfit
        return -cross[..., :columns] / cross[..., 1 + ALPHA, None]

    def assess(self, samples: Tensor, terms: Terms) -> Assessment:
        moments, outcomes = self._moments(samples, terms), terms.values[..., 0]
        if self.linear_price:
            step = self._price_step(samples, moments, moments.shape[2])
            moments = moments + moments[..., 1 + ALPHA, None] * step
            outcomes = outcomes + terms.values[..., 1 + ALPHA] * step[..., :1]
        misfit = pick(self.to_misfit, samples) @ moments
        cross = (misfit.mT @ misfit).numpy()
        coefficients = pick(self.to_coefficients, samples) @ moments[..., :1]
        fitted = pick(self.projection.joined, samples) @ (coefficients * self.projection.sides)
        residuals = self.projection.absorb(samples, (outcomes - fitted).mT)
        return (
            cross[:, 0, 0],
            2 * cross[:, 0, 1:],
            2 * cross[:, 1:, 1:],
            list(map(Shocks, residuals)),
        )

    @torch.inference_mode()
    def covariance(
        self, sample: int, point: Point, weighting: Weighting, held: np.ndarray | None = None
    ) -> Array:
        """(G'WG)⁻¹ G'W S W G (G'WG)⁻¹ for (θ, β, γ). The θ that are `held` get NaN."""
        weighted, bread, survey = self._linearised(sample, point)
        errors = point.residuals * torch.from_numpy(np.sqrt(weighting.inflation))[:, None]
        meat = weighted.T @ self._covariance(sample, errors, weighting) @ weighted
        transform = to_parameters(self.projection, sample, len(point.theta))
        return sandwich(bread, meat + survey.T @ survey, transform, held)

    @torch.inference_mode()
    def pulls(self, point: Point, held: np.ndarray) -> Array:
        """(N + M, K) each row's part in the error of θ, and then the survey's loadings."""
        weighted, bread, survey = self._linearised(0, point)
        inverse = sandwich(bread, None, np.eye(len(bread)), held)[:, : len(held)]
        rows = np.hstack(self._by_row(0, point.residuals)) @ weighted
        return -np.vstack([rows, survey]) @ np.nan_to_num(inverse)

    def _linearised(self, sample: int, point: Point) -> tuple[Array, Array, Array]:
        """W G; G'W G with any micro moments; and the score's loadings on their errors."""
        g = self._jacobian(sample, point)
        weighted = (self.root[sample].T @ self.root[sample] @ g).numpy()
        slopes = survey_slopes(self, point, g.shape[1])
        noise = self.whitener @ self.survey_root(point)
        return weighted, g.numpy().T @ weighted + slopes.T @ slopes, noise.T @ slopes

    def _jacobian(self, sample: int, point: Point) -> Tensor:
        """(M, P) in θ and the coefficients on the two bases."""
        slopes = residual_derivatives(self.projection, sample, point)
        return torch.cat([q[sample].T @ slopes[side] for side, q in enumerate(self.instruments)])

    def _by_row(self, sample: int, residuals: Tensor) -> list[Array]:
        pairs = zip(self.instruments, residuals, strict=True)
        return [(q[sample] * e[:, None])[: self.batch.counts[sample]].numpy() for q, e in pairs]

    def _covariance(self, sample: int, residuals: Tensor, weighting: Weighting) -> Array:
        return weighting.covariance(self._by_row(sample, residuals))
