"""Solving the normal equations of fixed effects: sparse, symmetric, and often singular."""

from contextlib import suppress

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from blpmle.core.arrays import Array

DENSE = 160  # up to this size a dense factor is the quickest
DIRECT, THIN = 1_200, 12  # a sparse one is, up to this size or this many entries in a row
# Redundant effects make the matrix singular. No fitted value depends on how they are resolved.
RIDGE = 1e-10
TOLERANCE, ITERATIONS = 1e-12, 250


class Equations:
    """A positive semidefinite matrix. `LinAlgError` says that it was found not to be one.

    Conjugate gradients are quick where the effects are well connected, which is where a factor
    would fill in. Where they are slow the effects form a chain, and a factor stays sparse.
    """

    def __init__(self, matrix: Array | sparse.csr_array) -> None:
        size = matrix.shape[0]
        if sparse.issparse(matrix) and size <= DENSE:
            matrix = sparse.csr_array(matrix).toarray()
        self._matrix, self._diagonal = matrix, matrix.diagonal()
        self._dense, self._factor = None, None
        if not (self._diagonal > 0).all():
            raise LinAlgError("a diagonal entry is not positive")
        if isinstance(matrix, np.ndarray):
            self._dense, failed = lapack.dpotrf(matrix + np.diag(RIDGE * self._diagonal))
            if failed:
                raise LinAlgError("a pivot is not positive")
        elif size <= DIRECT or matrix.nnz <= THIN * size:
            self._factorise()

    def solve(self, right: Array) -> Array:
        """A solution for each column of `right`, which must be in the matrix's range."""
        if self._dense is None and self._factor is None:
            with suppress(StopIteration):
                return self._iterate(right)
            self._factorise()
        first = self._substitute(right)
        return first + self._substitute(right - self._matrix @ first)  # undoes the ridge

    def _substitute(self, right: Array) -> Array:
        if self._factor is not None:
            return self._factor.solve(right)
        return lapack.dpotrs(self._dense, right)[0]

    def _factorise(self) -> None:
        ridged = sparse.csc_array(self._matrix, copy=True)
        ridged.setdiag((1 + RIDGE) * self._diagonal)
        try:
            factor = splu(ridged, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise LinAlgError(str(error)) from None
        if not (factor.U.diagonal() > 0).all():
            raise LinAlgError("a pivot is not positive")
        self._factor = factor

    def _iterate(self, right: Array) -> Array:
        """Conjugate gradients on all the columns at once, which SciPy's cannot do."""
        scale = 1 / self._diagonal[:, None]
        solution, left = np.zeros_like(right), right.copy()
        direction = left * scale
        size = np.einsum("gc,gc->c", left, direction)
        limit = TOLERANCE**2 * size
        for _ in range(ITERATIONS):
            if not (moving := size > limit).any():
                return solution
            image = self._matrix @ direction + RIDGE * direction / scale
            bend = np.einsum("gc,gc->c", direction, image)
            if not (bend[moving] > 0).all():
                raise LinAlgError("a direction has no positive curvature")
            length = np.divide(size, bend, out=np.zeros_like(size), where=moving)
            solution += length * direction
            left -= length * image
            before, size = size, np.einsum("gc,gc->c", left, scaled := left * scale)
            direction *= np.divide(size, before, out=np.zeros_like(size), where=moving)
            direction += scaled
        raise StopIteration
