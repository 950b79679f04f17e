"""Compiled loops, for work that is too ragged or too small for a batched call to torch.

Numba compiles each loop on first use. `compile_cache` keeps the machine code on disk until the
loop changes, or a helper or constant that it uses does.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
import torch
from numba import njit
from torch import Tensor

from blpmle.core.compile_cache import enable_cache

Floats = np.ndarray  # of either precision
Places = np.ndarray

# Sums may be reordered, and so vectorised. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "nogil": True,
}
helper = njit(**_OPTIONS)


def on_tensors(loop: Callable[..., tuple[Floats, ...]]) -> Callable[..., tuple[Tensor, ...]]:
    """The compiled loop, taking and giving tensors. One that it changes must be contiguous."""
    compiled = njit(**_OPTIONS)(loop)
    enable_cache(compiled)

    @wraps(loop)
    def call(*given: Any) -> tuple[Tensor, ...]:
        arrays = (x.contiguous().numpy() if isinstance(x, Tensor) else x for x in given)
        return tuple(map(torch.from_numpy, compiled(*arrays)))

    return call


@helper
def dots(vector: Floats, matrix: Floats, rows: Places, count: int, out: Floats) -> None:
    """out[m] = vector · matrix[rows[m]] for m < count. Four at a time share each load."""
    for m0 in range(0, count, 4):
        m1, m2, m3 = min(m0 + 1, count - 1), min(m0 + 2, count - 1), min(m0 + 3, count - 1)
        r0, r1, r2, r3 = rows[m0], rows[m1], rows[m2], rows[m3]
        s0 = s1 = s2 = s3 = vector.dtype.type(0)
        for i in range(len(vector)):
            s0 += vector[i] * matrix[r0, i]
            s1 += vector[i] * matrix[r1, i]
            s2 += vector[i] * matrix[r2, i]
            s3 += vector[i] * matrix[r3, i]
        out[m0], out[m1], out[m2], out[m3] = s0, s1, s2, s3


@helper
def combine(scales: Floats, matrix: Floats, rows: Places, count: int, out: Floats) -> None:
    """out = Σ_m scales[m] matrix[rows[m]] over m < count, likewise."""
    zero = out.dtype.type(0)
    for i in range(len(out)):
        out[i] = zero
    for m0 in range(0, count, 4):
        m1, m2, m3 = min(m0 + 1, count - 1), min(m0 + 2, count - 1), min(m0 + 3, count - 1)
        r0, r1, r2, r3 = rows[m0], rows[m1], rows[m2], rows[m3]
        s0, s1 = scales[m0], scales[m1] if m1 > m0 else zero
        s2, s3 = scales[m2] if m2 > m1 else zero, scales[m3] if m3 > m2 else zero
        for i in range(len(out)):
            out[i] += (
                s0 * matrix[r0, i] + s1 * matrix[r1, i] + s2 * matrix[r2, i] + s3 * matrix[r3, i]
            )


@on_tensors
def eliminate(matrices: Floats, sizes: Places) -> tuple[Floats, Floats]:
    """Inverts each leading block in place, by Gauss and Jordan's method with partial pivoting.

    Four columns are eliminated among themselves, and then from all the others at once. Zeros are
    skipped, so blocks along the diagonal cost little. Returns A⁻¹ and log |det A|.
    """
    logs, swaps = np.empty(len(matrices), matrices.dtype), np.empty(matrices.shape[1], np.int64)
    for b in range(len(matrices)):
        n, total = sizes[b], 0.0
        wide = -(-n // 8) * 8  # whole vectors, since a loop's remainder goes one by one
        a, panel = np.zeros((n, wide), logs.dtype), np.empty((8, wide), logs.dtype)
        columns, rows = panel[:4], panel[4:]
        for j in range(n):
            for c in range(n):
                a[j, c] = matrices[b, j, c]
        for first in range(0, n, 4):
            width = min(4, n - first)
            for m in range(8):
                for j in range(wide):
                    panel[m, j] = 0
            for m in range(width):
                for j in range(n):
                    columns[m, j], a[j, first + m] = a[j, first + m], 0
            for m in range(width):
                k = best = first + m
                rest, largest = columns[m, k:n], abs(columns[m, k])
                for j in range(len(rest)):
                    if abs(rest[j]) > largest:
                        best, largest = k + j, abs(rest[j])
                for j in range(wide):
                    rows[m, j] = a[best, j]
                for j in range(wide if best != k else 0):
                    a[best, j] = a[k, j]
                for j in range(wide):
                    a[k, j] = 0
                for q in range(4):
                    columns[q, k], columns[q, best] = columns[q, best], columns[q, k]
                swaps[k], rows[m, k], pivot, columns[m, k] = best, 1, columns[m, k], -1
                scale, total = -logs.dtype.type(1) / pivot, total + np.log(abs(np.float64(pivot)))
                for j in range(wide):
                    columns[m, j] *= scale
                for q in range(width):
                    if q != m:
                        scale, columns[q, k] = columns[q, k], 0
                        for j in range(wide):
                            columns[q, j] += scale * columns[m, j]
            for j in range(n):
                s0, s1, s2, s3 = columns[0, j], columns[1, j], columns[2, j], columns[3, j]
                if (s0 != 0) | (s1 != 0) | (s2 != 0) | (s3 != 0):
                    for c in range(wide):
                        a[j, c] += (
                            s0 * rows[0, c] + s1 * rows[1, c] + s2 * rows[2, c] + s3 * rows[3, c]
                        )
        for k in range(n - 1, -1, -1):
            for j in range(n if swaps[k] != k else 0):
                a[j, k], a[j, swaps[k]] = a[j, swaps[k]], a[j, k]
        for j in range(n):
            for c in range(n):
                matrices[b, j, c] = a[j, c]
        logs[b] = total
    return matrices, logs
