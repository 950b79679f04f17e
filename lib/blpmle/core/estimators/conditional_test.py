"""Kleibergen's (2005) test of one parameter's value, which holds when the instruments are weak.

It carries Moreira's (2003) conditional likelihood-ratio test over to GMM. Let r be the standardised
moments and d their slope in the parameter, both less their fit on the other parameters' slopes
(Kleibergen and Mavroeidis, 2009). Under the null hypothesis,

    K = (d'r)² / d'd    and    J = r'r − K

are independent χ² variables, on one degree of freedom and on the number of spare moments. With T
measuring how large d is relative to its noise, the statistic is

    LR = (K + J − T + √((K + J + T)² − 4 J T)) / 2.

It is Anderson and Rubin's K + J if T is zero, and tends to the score statistic K as T grows. Its
critical value depends on T, which is independent of K and J.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from blpmle.core.estimators.null_moments import NullMoments
from blpmle.core.estimators.terms.auxiliary import linearise_auxiliary
from blpmle.core.search.objective import Objective, Point

# Among slopes of unit length, a combination that is shorter than this counts as zero.
NEGLIGIBLE_SLOPE = 1e-8

# A divisor is raised to this, so that a slope of zero gives a statistic of zero.
SMALLEST_DIVISOR = 1e-300

# The Gauss-Legendre rule on (−1, 1) that integrates the statistic's distribution.
NODES, WEIGHTS = np.polynomial.legendre.leggauss(100)


class ConditionalTest(NamedTuple):
    """The test at one value of the parameter.

    Attributes:
        statistic: LR.
        anderson_rubin: K + J.
        strength: T.
        spare_moments: the degrees of freedom of J.
    """

    statistic: float
    anderson_rubin: float
    strength: float
    spare_moments: int

    def critical_value(self, level: float) -> float:
        """Find the value that LR stays under with probability `level`, given T."""
        from scipy import optimize  # It is slow to import, and an ordinary fit does not need it.

        if_strong = float(special.chdtri(1, 1 - level))
        if self.spare_moments <= 0:
            return if_strong
        if_irrelevant = float(special.chdtri(1 + self.spare_moments, 1 - level))
        # The bracket is widened, since T can put the root on either of its ends.
        return optimize.brentq(
            lambda value: self._probability_under(value) - level, if_strong / 2, 2 * if_irrelevant
        )

    def _probability_under(self, value: float) -> float:
        """LR ≤ x if and only if K / x + J / (x + T) ≤ 1. The integral is over √K = √x sin φ."""
        angles = np.pi / 4 * (1 + NODES)
        root = np.sqrt(value)
        density = np.sqrt(2 / np.pi) * np.exp(-value * np.sin(angles) ** 2 / 2)
        j_is_under = special.chdtr(
            self.spare_moments, (value + self.strength) * np.cos(angles) ** 2
        )
        return float(np.pi / 4 * WEIGHTS @ (density * j_is_under * root * np.cos(angles)))


def conditional_test(
    null_moments: NullMoments, objective: Objective, point: Point, position: int
) -> ConditionalTest:
    """Test that one parameter has the value at which a criterion holds it.

    Args:
        null_moments: the sample's moments.
        objective: a GMM criterion, which adds any micro moments. Its limits hold the tested
            parameter, and leave free the others that are estimated.
        point: an estimate of those others. The test is insensitive to small errors in it.
        position: the tested parameter's position in θ.
    """
    found = null_moments.standardised(point.implied)
    auxiliary = linearise_auxiliary(objective, point, len(point.theta))
    moments = np.concatenate([found.moments, auxiliary.errors])
    slopes = np.vstack([found.slopes, auxiliary.slopes])

    is_other = ~objective.limits.fixed
    lengths = np.linalg.norm(slopes[:, is_other], axis=0).clip(SMALLEST_DIVISOR)
    other_slopes = slopes[:, is_other] / lengths
    targets = np.column_stack([moments, slopes[:, position]])
    coefficients, _, rank, _ = np.linalg.lstsq(other_slopes, targets, rcond=NEGLIGIBLE_SLOPE)
    net_moments, net_slope = (targets - other_slopes @ coefficients).T

    direction = np.zeros(len(point.theta))
    direction[position] = 1.0
    direction[is_other] = -coefficients[:, 1] / lengths
    squared_slope = max(net_slope @ net_slope, SMALLEST_DIVISOR)
    noise = null_moments.slope_variance(found, direction)
    # The cap keeps T finite where the slope has no noise, as with micro moments alone.
    strength = squared_slope / max(noise, NEGLIGIBLE_SLOPE * squared_slope)

    score = (net_slope @ net_moments) ** 2 / squared_slope
    anderson_rubin = float(net_moments @ net_moments)
    gap = anderson_rubin - strength
    statistic = (gap + np.sqrt(gap**2 + 4 * score * strength)) / 2
    spare_moments = len(moments) - int(rank) - 1
    return ConditionalTest(float(statistic), anderson_rubin, float(strength), spare_moments)
