"""Whether a nested logit with two levels is consistent with utility maximisation.

That needs the ρ of the subnests to be at least the ρ of their nest (Verboven, 1996).
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from blpmle.checks.case import Case
from blpmle.errors import Notice

# The chance of a warning when every ρ is equal.
SIGNIFICANCE_LEVEL = 0.01


def order_of_levels(case: Case) -> Iterator[Notice]:
    """A one-sided Wald test that rho[subnests] is at least each nest's ρ.

    The statistic is their difference over its standard error. With a ρ for each nest, the level is
    divided by the number of nests (Bonferroni). If both values are fixed, any shortfall is certain.
    """
    if case.evidence.nest_gaps is None:
        return
    positions, gaps, std_errors = case.evidence.nest_gaps
    critical_value = -special.ndtri(SIGNIFICANCE_LEVEL / len(gaps))
    significant = gaps > critical_value * std_errors
    if not significant.any():
        return

    widest = np.argmax(np.where(significant, gaps, 0))
    name = case.spec.form.names[positions[widest]]
    precision = f" (standard error {std_errors[widest]:.2g})" if std_errors[widest] else ""
    yield Notice(
        "order-of-nests",
        f"rho[subnests] is under {name} by {gaps[widest]:.3g}{precision}, so a subnest's products "
        "are poorer substitutes than the rest of their nest. No utility maximiser behaves so at "
        "all prices. Swap the two levels, or drop `subnests`.",
    )
