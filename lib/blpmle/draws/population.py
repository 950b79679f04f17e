"""Symmetric importance sampling from a population of agents and normal tastes.

Each market gets its own scrambled Sobol points. The first coordinate picks a type, and the others a
pair of tastes ±ν, so that σ and −σ are alike. A weight is the population's density over that of the
draws, which for the tastes is an even mix of two normal laws, at ± the tilt's shift.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.stats import qmc

from blpmle.core.layout import STORED, Array, Codes, Sample
from blpmle.draws.tilt import Tilt, tilted, untilted
from blpmle.inputs.reading.limits import most_nodes
from blpmle.integration import normal_quantiles

FIRST_SIZE, LAST_SIZE = 256, 16_384  # consumers a market, where their number is not given
LEAST_SIGMA = 0.1  # in natural units: where the slope in a σ, zero at zero, can be measured
DIGITS = 30  # of a scrambled point
# Calibration changes a weight by at most this factor. It counts a change of 10% in all of them as
# much as an error of 0.001% in the controls.
FACTOR, STIFFNESS = 4.0, 1e-8
PER_PRODUCT = 5  # the fewest weights for each product that they are calibrated to
BAND, BANDS = 8, 16  # the fewest pairs that are whitened together, and the most such groups


@dataclass(frozen=True, eq=False)
class Population:
    people: Sample  # its consumers are the types, with no normal tastes and weights that sum to one
    size: int | None  # as the user gave it
    seed: int
    theta: Array | None = None  # where the draws are tilted to

    @cached_property
    def _tilts(self) -> list[Tilt]:
        rows = self.people.market_rows()
        if self.theta is None:
            return [untilted(self.people, t) for t in range(len(rows))]
        with np.errstate(all="ignore"):
            return [tilted(self.people, t, own, self.theta) for t, own in enumerate(rows)]

    @cached_property
    def _drawing_order(self) -> list[int]:
        """The markets, sorted by their shares, so that no draw depends on how they are labelled."""
        shares = [sorted(self.people.shares[rows].tolist()) for rows in self.people.market_rows()]
        return sorted(range(len(shares)), key=shares.__getitem__)

    @property
    def most(self) -> int:
        """The largest size that a fit grows to: a power of two that the limits allow."""
        allowed = most_nodes(self.people)
        return min(LAST_SIZE, 1 << allowed.bit_length() - 1)

    def draw(self, size: int, scramble: int = 0) -> Sample:
        """The model on `size` consumers in each market. Each `scramble` gives other ones."""
        rng = np.random.default_rng([self.seed, scramble])
        drawn = {t: self._market(t, size, rng) for t in self._drawing_order}
        nodes, weights = zip(*(drawn[t] for t in range(len(drawn))), strict=True)
        return replace(self.people, nodes=list(nodes), weights=list(weights))

    def _market(self, t: int, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        types, masses, tilt = self.people.nodes[t], self.people.weights[t], self._tilts[t]
        if not len(tilt.shift) and len(masses) <= size:
            return types, masses
        weak, lone = tilt.spread == 1, len(masses) == 1
        signs = np.array([[1], [-1]]) if len(weak) else np.ones((1, 0))
        count = size // len(signs)
        uniform = _scrambled(len(tilt.shift) + (not lone), count, rng)
        drawn = np.searchsorted(np.cumsum(tilt.chances)[:-1], uniform[:, 0], "right")
        chosen, unit = tilt.order[drawn], normal_quantiles(uniform[:, 0 if lone else 1 :])
        if weak.any():
            ranks = uniform[:, 0] if not lone else None if weak.all() else unit @ tilt.shift
            unit[:, weak] = _whitened(unit[:, weak], (tilt.shift + unit)[:, ~weak], ranks)
        normal = tilt.shift + tilt.spread * unit
        mirror = (normal + tilt.shift) / tilt.spread
        mixed = np.logaddexp(*(-np.sum(x**2, 1) / 2 for x in (unit, mirror)))
        ratios = 2 * tilt.spread.prod() * np.exp(-np.sum(normal**2, 1) / 2 - mixed)

        # Weights are not scaled to each type's exact mass. Over a type's few draws that would
        # cancel the ratios, and so bias σ towards the wider distribution that they came from.
        weights = masses[chosen] / tilt.chances[drawn] * ratios / count
        # What the weights lack of one goes mostly to those who buy nothing, and move no share.
        idle = weights * (1 - tilt.buying[drawn] + STORED)
        weights = np.maximum(weights + (1 - weights.sum()) * idle / idle.sum(), weights / 2)
        if tilt.controls is not None:
            weights = _calibrated(weights, tilt.controls[..., chosen])
        weights /= weights.sum()
        tastes = np.vstack([sign * normal for sign in signs])
        nodes = self.people.joined(np.tile(types[:, chosen], len(signs)), tastes)
        return nodes, np.tile(weights / len(signs), len(signs))


def _calibrated(weights: Array, controls: Array) -> Array:
    """The nearest weights that give each control a mean of one (Deville and Särndal, 1992)."""
    most = min(len(controls), len(weights) // PER_PRODUCT)
    few = np.linspace(len(controls) - 1, 0, most).round().astype(int)
    controls = np.vstack([*controls[few], weights**0])
    loadings, factors = controls * weights, np.ones(len(weights))
    ridge = STIFFNESS * len(controls) / len(weights) * np.eye(len(controls))
    for _ in range(3):  # a weight that has met its bound leaves the rest to the others
        free = loadings * ((factors > 1 / FACTOR) & (factors < FACTOR))
        step = np.linalg.solve(free @ free.T + ridge, 1 - loadings @ factors) @ free
        factors = (factors + step).clip(1 / FACTOR, FACTOR)
    return weights * factors


@lru_cache(8)
def _sobol(dimensions: int, count: int) -> Codes:
    """(count, dimensions, DIGITS) the binary digits of the first points."""
    points = qmc.Sobol(dimensions, scramble=False).random_base2((count - 1).bit_length())[:count]
    return (points[..., None] * 2.0 ** np.arange(1, 1 + DIGITS)).astype(np.int64) % 2


def _scrambled(dimensions: int, count: int, rng: np.random.Generator) -> Array:
    """Matoušek's (1998) linear scramble and shift. SciPy's own takes longer than the fit needs to
    spend on a small market."""
    bits = rng.integers(2, size=(dimensions, DIGITS + 1, DIGITS)).astype(np.float32)
    matrices = np.triu(bits[:, 1:], 1) + np.eye(DIGITS, dtype=np.float32)
    digits = _sobol(dimensions, count).swapaxes(0, 1).astype(np.float32) @ matrices + bits[:, :1]
    return ((digits.astype(np.int64) & 1) @ 0.5 ** np.arange(1, 1 + DIGITS)).T + 0.5 ** (DIGITS + 1)


def _whitened(tastes: Array, strong: Array, ranks: Array | None) -> Array:
    """(I, ·) with exact second moments in each band of like types, and none with a strong taste.

    A weak taste acts on shares through its square, so this takes out most of its noise: a σ can no
    longer profit from the chance that the few rich buyers drew large tastes.
    """
    width = tastes.shape[1] + strong.shape[1]
    if not (bands := min(len(tastes) // max(BAND, 3 * width // 2), BANDS)):
        return tastes
    for own in [slice(None)] if ranks is None else np.array_split(np.argsort(ranks), bands):
        basis = np.linalg.qr(strong[own])[0]
        band = tastes[own] - basis @ (basis.T @ tastes[own])
        values, vectors = np.linalg.eigh(band.T @ band / len(band))
        tastes[own] = band @ (vectors / np.sqrt(values)) @ vectors.T
    return tastes
