"""The two kinds of NumPy array, and what is done with codes for groups."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Codes = NDArray[np.int64]

STORED = 1e-6  # the relative error of a number that a file kept in single precision


def crossed(factors: Sequence[Codes]) -> Codes:
    """One code for each combination that occurs, in the order of the first factor."""
    codes = factors[0] if len(factors) > 1 else 0 * factors[0]
    for factor in factors[1:] or factors:
        codes = np.unique(codes * (factor.max(initial=0) + 1) + factor, return_inverse=True)[1]
    return codes


def members(codes: Codes) -> list[Codes]:
    """The rows of each code, in their order."""
    order, ends = np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()
    return [order[first:end] for first, end in pairwise([0, *ends.tolist()])]


def is_within(codes: Codes, groups: Codes) -> bool:
    """Whether rows with one code always have one group."""
    of_code = np.zeros(codes.max() + 1, np.int64)
    of_code[codes] = groups
    return bool((of_code[codes] == groups).all())
