"""The effects of both equations together, for least squares under any weights."""

import numpy as np
from scipy import sparse

from blpmle.core.distributions.process import Process
from blpmle.core.layout import Array, Effects
from blpmle.core.sparse import DENSE, Equations


class JointEffects:
    """D, from G effects to the shocks, (N, 2). There must be at least one."""

    def __init__(self, effects: tuple[Effects, Effects], process: Process) -> None:
        offsets = 0, sum(effects[0].sizes)
        columns = np.hstack([e.columns + at for e, at in zip(effects, offsets, strict=True) if e])
        sides = np.repeat([0, 1], [len(e.factors) for e in effects])
        count, self.size = len(columns), offsets[1] + sum(effects[1].sizes)
        rows = (2 * np.arange(count)[:, None] + sides).ravel()
        entries = np.ones(len(rows)), (rows, columns.ravel())
        self._dummies = sparse.csr_array(entries, (2 * count, self.size))
        self._sums = sparse.csr_array(self._dummies.T)

        # Each pair of the effects that a row's density reads is a cell of the normal equations.
        if process.width == 4:
            columns, sides = np.c_[columns, columns[process.previous]], np.r_[sides, sides + 2]
        self._entries = (sides[:, None] * process.width + sides).ravel()
        self._cells = (columns[:, :, None] * self.size + columns[:, None]).ravel()
        if self.size > DENSE:
            used, self._cells = np.unique(self._cells, return_inverse=True)
            starts = np.searchsorted(used, self.size * np.arange(self.size + 1))
            self._pattern = (used % self.size).astype(np.int32), starts.astype(np.int32)

    def expand(self, effects: Array) -> Array:
        """From (G, C) to (N, 2, C)."""
        return (self._dummies @ effects).reshape(-1, 2, effects.shape[1])

    spread = expand  # TRANSITION

    def sums(self, values: Array) -> Array:
        """The transpose of `spread`."""
        return self._sums @ values.reshape(2 * len(values), -1)

    def equations(self, bend: Array) -> Equations:
        """D' H D, where H is a sum over rows of `bend`, (N, W, W), in their lifted shocks."""
        values = bend.reshape(len(bend), -1).take(self._entries, 1).ravel()
        if self.size <= DENSE:
            return Equations(np.bincount(self._cells, values, self.size**2).reshape(self.size, -1))
        return Equations(sparse.csr_array((np.bincount(self._cells, values), *self._pattern)))
