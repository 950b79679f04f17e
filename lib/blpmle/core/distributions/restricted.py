"""The law's parameters by restricted maximum likelihood, which counts what the effects take.

With Ω the shocks' covariance, log |D'Ω⁻¹D| / 2 is added to −log f (Patterson and Thompson, 1971).
That makes Σ's divisor N − G, and removes the bias that product effects cause in persistence. Its
gradient needs the fitted effects' covariance C = D (D'Ω⁻¹D)⁻ D', which is held as V V', where V is
the fit of the effects to a few patterns of signs (Hutchinson, 1989). Rows that share a small
group are in different patterns, so for one factor with groups of up to `PATTERNS` rows C is exact.
"""

from copy import copy
from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError

from blpmle.core.distributions.concentration import (
    ROUGH,
    Concentration,
    NewtonSystem,
    Penalty,
    Solution,
)
from blpmle.core.distributions.process import Density
from blpmle.core.layout import Array, Sample

PATTERNS = 16
SEED = 0
REACH, STEP, TOLERANCE = 0.7, 1e-5, 1e-7  # in the law's coordinates
CALM, NEAR = 1e-3, 1e-4  # moves after which the solve was exact, and the quadratic still holds
ROUNDS = 60


class Restriction:
    def __init__(self, sample: Sample, concentration: Concentration) -> None:
        self.process = copy(concentration.process)
        self.process.integrates = False
        self.concentration = replace(concentration, process=self.process)
        self._signs = _patterns(sample, self.process.width == 4)
        self._count = sum(effects.count for effects in sample.effects)
        self._penalty: Penalty | None = None  # the last that fitted, to start the next solve from
        self._last: tuple[Array, Array, Array] | None = None

    def projector(self, density: Density) -> tuple[Array, Array]:
        """Ω⁻¹ V and V, each (N, 2, ·). The second times the first's transpose fits the effects."""
        fitted, _ = self.spread(density.law)
        return self.process.lower(density.precision @ self.process.with_lags(fitted)), fitted

    def solve(
        self, errors: Array, law: Array, system: NewtonSystem | None, tolerance: float
    ) -> Solution:
        """The added term is replaced by a quadratic, which is fitted again until the law rests."""
        penalty, before = self._penalty, np.inf
        if penalty is None or np.abs(law - penalty.centre).max() > REACH:
            penalty = self.measured(law)
        reach, step = REACH, 0 * law
        for _ in range(ROUNDS):
            near = self.concentration.within(penalty.centre - reach, penalty.centre + reach)
            loose = min(before, 0.1) ** 2 * ROUGH  # no finer than the quadratic deserves
            found = near.solve(errors, law, system, penalty, max(tolerance, loose))
            errors, law, system = found.density.errors, found.density.law, found.system
            last, step = step, law - penalty.centre
            if (moved := np.abs(step).max()) > reach / 2 and step @ last < -(step @ step) / 2:
                reach /= 2  # it is swinging between two quadratics that each overshoot
            if moved < TOLERANCE and before < CALM:
                self._penalty = penalty
                return found
            if moved > max(before / 3, NEAR):
                penalty = self.measured(law)
            else:
                slope, bend = self._slope(law), penalty.bend
                if moved > 10 * TOLERANCE:  # Powell's symmetric secant update
                    miss, unit = slope - penalty.gradient(law), step / (step @ step)
                    half = np.outer(miss - unit * (miss @ step) / 2, unit)
                    bend = bend + half + half.T
                penalty = Penalty(law, slope, bend)
            before = moved
        raise LinAlgError("the restricted likelihood has no maximum")

    def measured(self, law: Array) -> Penalty:
        slope, bend = self._slope(law), np.zeros((len(law), len(law)))
        for k in np.delete(np.arange(len(law)), self.process.radial_place):
            bend[k] = (self._slope(law + STEP * np.eye(len(law))[k]) - slope) / STEP
        return Penalty(law, slope, (bend + bend.T) / 2)

    def _slope(self, law: Array) -> Array:
        sums = self.process.by_kind @ self.spread(law)[1]
        return np.tensordot(self.process.tables(law)[1], sums) / 2

    def spread(self, law: Array) -> tuple[Array, Array]:
        """V, and C's block for each row's lifted shocks, laid out as `Density.moments` is."""
        if self._last is not None and np.array_equal(self._last[0], law):
            return self._last[1:]
        process, effects = self.process, self.concentration.effects
        assert effects is not None
        roots = process.roots(law).transpose(0, 2, 1)
        precision = (roots @ roots.transpose(0, 2, 1)).take(process.kind, 0)
        pulls = process.lower(roots.take(process.kind, 0) @ self._signs)
        fitted = effects.expand(effects.equations(precision).solve(effects.sums(pulls)))
        lifted = process.with_lags(fitted)
        blocks = lifted @ lifted.transpose(0, 2, 1)
        scale = self._count / np.vdot(blocks, precision)  # tr(C Ω⁻¹) is known
        moments = np.pad(scale * blocks.reshape(len(blocks), -1), ((0, 0), (0, 1)))
        self._last = law, fitted * np.sqrt(scale), moments
        return self._last[1:]


def _patterns(sample: Sample, persistent: bool) -> Array:
    """(N, 2, ·) signs, with each shock in one pattern. They do not depend on the rows' order."""
    factors = [codes for effects in sample.effects for codes in effects.factors]
    finest, count = max(factors, key=np.max), PATTERNS
    if not persistent and all(np.array_equal(codes, finest) for codes in factors):
        count = min(count, int(np.bincount(finest).max()))
    order = np.lexsort([sample.prices, sample.shares, sample.market, finest])
    signs, pattern = np.zeros((len(order), 2, 2 * count)), np.arange(len(order)) % count
    drawn = np.random.default_rng(SEED).choice([-1.0, 1.0], len(order))
    signs[order, 0, pattern] = signs[order, 1, count + pattern] = drawn
    return signs
