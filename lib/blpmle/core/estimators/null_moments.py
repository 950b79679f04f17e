"""GMM's moments at a hypothesised θ, with a covariance and slopes that are estimated there.

The regressors and effects are partialled out of the shocks e and of the excluded instruments z. Let
m_g be the sum of z e over cluster g, with m = Σ_g m_g and V = Σ_g m_g m_g'. At the true θ,
m' V⁻¹ m is χ² however weak the instruments are (Stock and Wright, 2000). V is not centred, since a
centred one makes that statistic too large when there are few clusters for each moment.

With q_g the derivative of m_g in θ, the slopes are

    D = Σ_g q_g (1 − m_g' V⁻¹ m).

That is the Jacobian of m less its regression on m, so it is independent of m (Kleibergen, 2005).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from blpmle.core.estimators.terms.conditions import REDUNDANT_VARIANCE
from blpmle.core.layout import Array, Codes, Sample
from blpmle.core.market.implied import Implied


class Standardised(NamedTuple):
    """The M moments at one θ, scaled to have the identity as their covariance.

    Attributes:
        moments: C m, where C'C = V⁻¹, with shape (M,).
        slopes: C D, with shape (M, K).
        root: C.
        by_cluster: C m_g for each of the G clusters, with shape (G, M).
        shocks: each equation's shocks and their derivatives, with shape (N, 1 + K).
    """

    moments: Array
    slopes: Array
    root: Array
    by_cluster: Array
    shocks: list[Array]


class NullMoments:
    """The moments of one sample, ready to be evaluated at any θ.

    Args:
        sample: the data.
        instruments: Z_d and Z_s, each starting with its equation's regressors.
        clusters: each row's cluster, or None if each row is its own.
        inflation: the factor on V that counts the degrees of freedom of absorbed effects.
        uncorrelated: whether ξ u is one more moment.
    """

    def __init__(
        self,
        sample: Sample,
        instruments: tuple[Array, Array],
        clusters: Codes | None,
        inflation: float,
        uncorrelated: bool,
    ) -> None:
        self.effects = sample.effects
        self.inflation = inflation
        self.uncorrelated = uncorrelated
        rows = np.arange(len(sample.market))
        self.clusters = rows if clusters is None else clusters
        self.membership = sparse.csr_array((np.ones(len(rows)), (self.clusters, rows)))

        self.regressor_bases = []
        self.instrument_bases = []
        equations = [sample.demand, sample.cost] if sample.form.supply else [sample.demand]
        for side, regressors in enumerate(equations):
            basis, _ = np.linalg.qr(self.effects[side].absorb(instruments[side]))
            self.regressor_bases.append(basis[:, : regressors.shape[1]])
            self.instrument_bases.append(basis[:, regressors.shape[1] :])

    def standardised(self, implied: Implied) -> Standardised:
        """Compute the moments and their slopes, from what the data imply at one θ."""
        shocks = []
        for side, basis in enumerate(self.regressor_bases):
            absorbed = self.effects[side].absorb(implied.dependent[:, side].numpy())
            shocks.append(absorbed - basis @ (basis.T @ absorbed))
        sums = self.membership @ self._moments_by_row(shocks)
        root = _inverse_root(sums)
        by_cluster = sums @ root.T
        moments = by_cluster.sum(0)

        row_weights = (1 - by_cluster @ moments)[self.clusters]
        directions = np.eye(shocks[0].shape[1] - 1)
        jacobian = [row_weights @ self._changes_by_row(shocks, each) for each in directions]
        slopes = root @ np.column_stack(jacobian)
        deflator = np.sqrt(self.inflation)
        return Standardised(moments / deflator, slopes / deflator, root, by_cluster, shocks)

    def slope_variance(self, found: Standardised, direction: Array) -> float:
        """Estimate the mean variance of the entries of `found.slopes @ direction`."""
        changes = self.membership @ self._changes_by_row(found.shocks, direction) @ found.root.T
        residuals = changes - found.by_cluster @ (found.by_cluster.T @ changes)
        cluster_count, moment_count = residuals.shape
        squares = np.sum((residuals - residuals.mean(0)) ** 2)
        degrees_of_freedom = max(cluster_count - moment_count - 1, 1)
        return float(squares * cluster_count / degrees_of_freedom / max(moment_count, 1))

    def _moments_by_row(self, shocks: list[Array]) -> Array:
        values = [shock[:, :1] for shock in shocks]
        blocks = [z * value for z, value in zip(self.instrument_bases, values, strict=True)]
        if self.uncorrelated:
            blocks.append(values[0] * values[1])
        return np.hstack(blocks)

    def _changes_by_row(self, shocks: list[Array], direction: Array) -> Array:
        """Differentiate `_moments_by_row` along a direction in θ."""
        changes = [shock[:, 1:] @ direction[:, None] for shock in shocks]
        blocks = [z * change for z, change in zip(self.instrument_bases, changes, strict=True)]
        if self.uncorrelated:
            blocks.append(shocks[0][:, :1] * changes[1] + shocks[1][:, :1] * changes[0])
        return np.hstack(blocks)


def _inverse_root(sums: Array) -> Array:
    """Give C with C V C' = I for V = sums' sums, leaving out any combination with no variance."""
    lengths = np.linalg.norm(sums, axis=0)
    lengths[lengths == 0] = 1.0
    scaled = sums / lengths
    variances, directions = np.linalg.eigh(scaled.T @ scaled)
    varies = variances > REDUNDANT_VARIANCE
    return (directions[:, varies] / np.sqrt(variances[varies])).T / lengths
