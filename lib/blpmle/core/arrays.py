"""The two kinds of NumPy array, and operations on the integer codes that label groups of rows."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Codes = NDArray[np.int64]

# The relative error of a number that a file has kept in single precision, as Stata's often do.
STORAGE_ERROR = 1e-6


def crossed(factors: Sequence[Codes]) -> Codes:
    """Number the combinations of several factors that occur in the data.

    Args:
        factors: for each factor, a code for each row.

    Returns:
        A code from zero for each row. The combinations are sorted by the first factor, then by the
        second, and so on.
    """
    codes = np.zeros_like(factors[0])
    for factor in factors:
        levels = factor.max(initial=0) + 1
        codes = np.unique(codes * levels + factor, return_inverse=True)[1]
    return codes


def members(codes: Codes) -> list[Codes]:
    """Return the rows that have code 0, those that have code 1, and so on, each in rising order."""
    order = np.argsort(codes, kind="stable")
    ends = np.bincount(codes).cumsum()
    return [order[first:end] for first, end in pairwise([0, *ends.tolist()])]


def is_within(codes: Codes, groups: Codes) -> bool:
    """Return whether `codes` are nested in `groups`, so that rows with one code share a group."""
    group_of_code = np.zeros(codes.max() + 1, np.int64)
    group_of_code[codes] = groups
    return bool((group_of_code[codes] == groups).all())
