"""How warnings judge and describe a shift in an estimate, which is measured in standard errors."""

import numpy as np

from blpmle.core.layout import ALPHA, Array

# Other draws that would move an estimate by this many standard errors deserve a warning.
LARGE_SHIFT = 0.5

# Other rows or another estimator matter if they would move an estimate by this many.
MATERIAL_SHIFT = 1.0

# Beyond this many standard errors, one Newton step is no guide to the size of a shift.
LONGEST_MEASURABLE_SHIFT = 10


def describe_shift(size: float) -> str:
    """A number of standard errors in words, with no more precision than a Newton step gives."""
    if size > LONGEST_MEASURABLE_SHIFT:
        return f"more than {LONGEST_MEASURABLE_SHIFT} standard errors"
    return f"about {size:.1f} standard errors"


def parameter_to_name(sizes: Array, threshold: float) -> int:
    """The position of α if its shift reaches the threshold, and otherwise of the largest shift."""
    return ALPHA if sizes[ALPHA] >= threshold else int(np.argmax(sizes))
