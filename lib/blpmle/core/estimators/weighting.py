"""How the covariance of GMM's moments is estimated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from blpmle.core.layout import Array, Codes


@dataclass(frozen=True)
class Weighting:
    """The choice between a robust and a clustered covariance of the moments, and its details.

    Attributes:
        clusters: each row's cluster, with shape (N,). If it is None, each row is its own cluster.
        centre_clusters: whether moments are centred after they are summed within clusters, as in
            Andrews, Gentzkow and Shapiro (2017), or before, as in PyBLP. The two differ when
            clusters differ in size.
        inflation: the factor on each equation's variance in standard errors. It is N / (N − G)
            if the equation's G effects are counted.
        exact: marks the rows that each equation fits exactly, with shape (2, N). They are not
            counted in the mean by which the moments are centred.
    """

    clusters: Codes | None = None
    centre_clusters: bool = False
    inflation: tuple[float, float] = (1.0, 1.0)
    exact: np.ndarray | None = None

    def covariance(self, contributions: Sequence[Array]) -> Array:
        """Estimate the covariance of the moments' sums, Σ_g (m_g − n_g m̄)(m_g − n_g m̄)'.

        Here m_g is cluster g's sum, and m̄ = Σ m_g / Σ n_g. The count n_g is the cluster's number
        of rows that are not fitted exactly, or one with `centre_clusters`.

        Args:
            contributions: each row's contribution to the demand moments, to the cost moments, and
                to any that involve both shocks. Each has shape (N, ·).

        Returns:
            The covariance, with a row and a column for each moment.
        """
        centred = []
        for block, sums in enumerate(contributions):
            counts = self._counted_rows(block, len(sums))
            if self.clusters is not None:
                rows = np.arange(len(sums))
                membership = sparse.csr_array((np.ones(len(rows)), (self.clusters, rows)))
                sums = membership @ sums
                counts = membership @ counts
            if self.centre_clusters:
                counts = np.minimum(counts, 1)
            centred.append(sums - counts * (sums.sum(0) / counts.sum()))
        deviations = np.hstack(centred)
        return deviations.T @ deviations

    def take(self, rows: Codes) -> "Weighting":
        """Give the weighting for some of the rows, all of which are counted."""
        clusters = None if self.clusters is None else self.clusters[rows]
        return replace(self, clusters=clusters, exact=None)

    def _counted_rows(self, block: int, row_count: int) -> Array:
        """Give one for each row that a block of moments counts, with shape (N, 1)."""
        if self.exact is None:
            return np.ones((row_count, 1))
        is_one_equation = block < len(self.exact)
        exact = self.exact[block] if is_one_equation else self.exact.any(0)
        return np.where(exact, 0.0, 1.0)[:, None]
