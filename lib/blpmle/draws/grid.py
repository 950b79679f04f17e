"""The grid of parameter values that draws are tilted to.

Draws change abruptly with their tilt, because each one picks a consumer type. So an estimate is
rounded to a grid before it sets a tilt. Two searches that end near each other, from different
starts or on different processors, then get the very same draws.
"""

from collections.abc import Sequence

import numpy as np

from blpmle.core.layout import ALPHA, Array, Sample
from blpmle.core.search.centring import Centring
from blpmle.core.search.starts import natural_units

# Neighbouring points of the grid differ by about 13% in α or in a large taste parameter. In a small
# one they differ by what moves utilities by an eighth.
SPACING = 0.125

# Pilot fits use every fourth point. From any start they then tend to end on the same draws, and so
# with the same estimate, even if that lies midway between two points of the finer grid.
PILOT_SPACING = 0.5

# A normal taste under this many natural units hardly changes who buys. Its estimate is also the
# least stable, so the grid takes it as zero.
WEAK_TASTE = 0.5

# Draws that are tilted this near to an estimate, in the grid's coordinates, serve it about as well
# as its own would. That is a factor of 1.5 in α.
AGREEMENT = 0.4

# The same, for the standard deviation that the normal tastes give to utilities: a factor of two.
DISPERSION_AGREEMENT = 0.7

# An estimate cannot be told from a value that is within this many of its standard errors.
INDISTINGUISHABLE = 2


class TiltGrid:
    """Coordinates in which equal steps change the buyers about equally.

    They are the log of the average consumer's α, and the inverse hyperbolic sine of every other
    taste parameter, each in its natural unit. A normal taste counts only by its excess over
    `WEAK_TASTE`. No other parameter affects a tilt.

    Args:
        sample: the model on any of its draws, which set the natural units.
        fixed: the positions in θ of parameters that are held, and so need no rounding.
    """

    def __init__(self, sample: Sample, fixed: Sequence[int]) -> None:
        self._centring = Centring.of(sample)
        self._units = natural_units(sample)
        self._free_tastes = np.arange(len(self._units)) < len(sample.form.terms)
        self._free_tastes[list(fixed)] = False
        self._is_normal = sample.form.mask("sigma") | sample.form.mask("correlation")
        self._ignored = WEAK_TASTE * self._is_normal

    @property
    def has_free_tastes(self) -> bool:
        """Whether the tilt depends on anything that is estimated."""
        return bool(self._free_tastes.any())

    def nearest(self, theta: Array, spacing: float = SPACING) -> Array:
        """θ with its free taste parameters moved to the nearest point of the grid."""
        rounded = spacing * np.round(self._coordinates(theta) / spacing)
        scaled = np.sinh(rounded) + np.sign(rounded) * self._ignored
        scaled[ALPHA] = np.exp(rounded[ALPHA])
        centred = np.where(self._free_tastes, scaled * self._units, self._centring.theta(theta))
        return self._centring.reversed().theta(centred)

    def same_point(self, first: Array, second: Array) -> bool:
        """Whether two results of `nearest` are one point of the grid."""
        gaps = np.abs(self._coordinates(first) - self._coordinates(second))
        return bool((gaps[self._free_tastes] < SPACING / 2).all())

    def weak_tastes(self, theta: Array) -> np.ndarray:
        """A mask of the free normal tastes that the grid takes as zero."""
        return self._free_tastes & self._is_normal & (self.nearest(theta) == 0)

    def agree(self, tilt: Array, estimate: Array, std_errors: Array) -> bool:
        """Whether draws that are tilted to one θ are good for a fit that ended at another.

        α must be near its tilt. So must each π, unless it is too imprecise to tell from it. The
        normal tastes are judged together, by how much they disperse utilities. Singly they often
        trade places from one set of draws to the next, and following them would gain nothing.

        Args:
            tilt: the θ to which the draws were tilted.
            estimate: the θ at which the fit ended.
            std_errors: the fit's standard errors, which start with those of θ.
        """
        before = self._coordinates(tilt)
        after = self._coordinates(estimate)
        is_near = np.abs(after - before) <= AGREEMENT
        is_imprecise = np.abs(estimate - tilt) <= INDISTINGUISHABLE * std_errors[: len(tilt)]
        is_imprecise[ALPHA] = False
        if not (is_near | is_imprecise)[self._free_tastes & ~self._is_normal].all():
            return False
        return abs(self._dispersion(after) - self._dispersion(before)) <= DISPERSION_AGREEMENT

    def _dispersion(self, coordinates: Array) -> float:
        """The coordinate of one normal taste that would disperse utilities as they all do."""
        return float(np.arcsinh(np.linalg.norm(np.sinh(coordinates[self._is_normal]))))

    def _coordinates(self, theta: Array) -> Array:
        scaled = self._centring.theta(theta) / self._units
        excess = np.maximum(np.abs(scaled) - self._ignored, 0)
        coordinates = np.sign(scaled) * np.arcsinh(excess)
        # A start may give the average consumer an α of zero or less, which no search accepts.
        coordinates[ALPHA] = np.log(max(scaled[ALPHA], np.finfo(float).eps))
        return coordinates
