"""Checks that the data can tell a model's coefficients apart, in any units."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from blpmle.core.layout import STORED, Array
from blpmle.errors import InputError, listing
from blpmle.inputs.formulas.design import Design

# The part of a unit column that earlier ones must leave unexplained. R's lm uses the same value,
# which also catches identities that were stored in single precision.
TOLERANCE = 1e-7


def refuse_collinear(names: Sequence[str], values: Array, subject: str) -> None:
    """Name the first column that earlier ones explain, and those that explain it."""
    triangle = linalg.qr(_unit(values), mode="r")[0][: len(names)]
    spanned = np.flatnonzero(np.abs(np.diag(triangle)) < TOLERANCE)
    k = int(spanned[0]) if spanned.size else len(triangle)
    if k == len(names):
        return
    if not values[:, k].any():
        raise InputError(f"In {subject}, {names[k]} is zero on every row. Remove it.")
    loadings = np.abs(linalg.solve_triangular(triangle[:k, :k], triangle[:k, k]))
    partners = [names[j] for j in np.flatnonzero(loadings > STORED * loadings.max()).tolist()]
    raise InputError(
        f"In {subject}, {names[k]} is collinear with {listing(partners, limit=8)}, so their "
        "coefficients cannot be told apart. Remove one of these terms."
    )


def without_redundant_dummies(design: Design, subject: str, warnings: list[str]) -> Design:
    """Drops the dummies that others imply, as those of an empty cell or of nested categories.

    A dummy gives way only to columns with the same numeric factors. So a characteristic that
    dummies explain is still refused: dropping one of them would leave its coefficient no meaning.
    """
    dropped: list[str] = []
    for slope in {design.slopes[name] for name in design.dummies}:
        alike = [k for k, name in enumerate(design.names) if design.slopes[name] == slope]
        alike.sort(key=lambda k: design.names[k] in design.dummies)
        unit = _unit(design.values[:, alike])
        # The triangle has the same dependences among its columns, in fewer rows.
        triangle = linalg.qr(unit, mode="r")[0][: len(alike)]
        if len(triangle) == len(alike) and np.abs(np.diag(triangle)).min() >= TOLERANCE:
            continue
        basis = np.zeros((len(triangle), 0))
        for k, column in zip(alike, triangle.T, strict=True):
            left = column - basis @ (basis.T @ column)
            left -= basis @ (basis.T @ left)
            if (length := np.linalg.norm(left)) >= TOLERANCE:
                basis = np.column_stack([basis, left / length])
            elif design.names[k] in design.dummies:
                dropped.append(design.names[k])
    if dropped:
        names = listing((name for name in design.names if name in dropped), limit=12)
        warnings.append(
            f"In {subject}, these dummies are empty or implied by others, and were dropped: "
            f"{names}. The rest span the same effects, so only their own coefficients change."
        )
    return design.without(*dropped)


def refuse_proportional(names: Sequence[str], values: Array, subject: str) -> None:
    """Refuse multiples only: variances on x, z and x + z are identified, on x and 2x are not."""
    unit = _unit(values)
    cosines = np.abs(unit.T @ unit)
    for k in range(len(names)):
        columns = [*np.flatnonzero(cosines[k, :k] > 0.999)[-1:], k]
        refuse_collinear([names[j] for j in columns], values[:, columns], subject)


def spans(basis: Array, values: Array) -> bool:
    """Whether every column of `values` is a combination of the columns of `basis`."""
    orthonormal, unit = np.linalg.qr(_unit(basis))[0], _unit(values)
    residuals = unit - orthonormal @ (orthonormal.T @ unit)
    return bool((np.linalg.norm(residuals, axis=0) < TOLERANCE).all())


def _unit(values: Array) -> Array:
    # Dividing by the largest entry first keeps the squares from overflowing.
    largest = np.abs(values).max(axis=0)
    scaled = values / np.where(largest > 0, largest, 1)
    return scaled / np.maximum(np.linalg.norm(scaled, axis=0), 1)
