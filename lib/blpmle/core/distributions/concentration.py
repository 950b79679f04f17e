"""The β, γ, effects and law that make given outcomes most likely, by Newton's method."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from blpmle.core.distributions.joint_effects import JointEffects
from blpmle.core.distributions.process import Density, Process
from blpmle.core.layout import Array
from blpmle.core.linalg import eigh

# On the promised gain for each row. The search differences the gradient that results.
EXACT, ROUGH = 1e-21, 1e-8
NOISE = 1e-15  # a gain under this that stops shrinking is rounding
QUICK, CLOSE = 300, 3e-4  # an old Hessian must shrink the gain so many times, and to under this
SLOW, ITERATIONS = 60, 200


class Penalty(NamedTuple):
    """A quadratic in the law's coordinates, which is added to −log f."""

    centre: Array
    slope: Array
    bend: Array

    def value(self, law: Array) -> float:
        return float((self.slope + self.gradient(law)) @ (law - self.centre) / 2)

    def gradient(self, law: Array) -> Array:
        return self.slope + self.bend @ (law - self.centre)


class NewtonSystem:
    """The Hessian of −log f in the effects, factored, and in C columns and the law without them.

    columns: (N, 2, C) directions in which the shocks can move.
    """

    def __init__(self, density: Density, effects: JointEffects | None, columns: Array) -> None:
        self.density, self.effects, self.columns = density, effects, columns
        self.bend = density.bend()
        if effects is not None:
            try:
                self.equations = effects.equations(self.bend)
                _ = self.reduced
            except LinAlgError:  # Student's density is not log-concave
                self.bend = density.bend(convex=True)
                self.equations = effects.equations(self.bend)

    @cached_property
    def reduced(self) -> tuple[Array, Array]:
        return self.reduce(self.columns, with_law=True)

    def reduce(self, columns: Array, with_law: bool) -> tuple[Array, Array]:
        """The Hessian once the effects follow, and (G, ·) how far back they move to do so."""
        process, size = self.density.process, columns.shape[2]
        pulls = self.bend @ process.with_lags(columns)
        if with_law:
            mixed, own = self.density.law_bend()
            pulls = np.concatenate([pulls, mixed], 2)
        pulls = process.lower(pulls)
        hessian = np.zeros(2 * pulls.shape[2:])
        hessian[:size] = np.tensordot(columns, pulls, ((0, 1), (0, 1)))
        if with_law:
            hessian[size:, :size], hessian[size:, size:] = hessian[:size, size:].T, own
        if self.effects is None:
            return hessian, np.zeros((0, len(hessian)))
        follow = self.equations.solve(border := self.effects.sums(pulls))
        return hessian - border.T @ follow, follow


class Solution(NamedTuple):
    density: Density
    system: NewtonSystem  # at this point, or at one near enough to lead here


@dataclass(frozen=True)
class Concentration:
    process: Process
    regressors: Array  # (N, 2, P)
    effects: JointEffects | None
    lower: Array  # (L,) equal bounds fix a coordinate
    upper: Array

    def within(self, lower: Array, upper: Array) -> "Concentration":
        return replace(
            self, lower=lower.clip(self.lower, self.upper), upper=upper.clip(self.lower, self.upper)
        )

    def solve(
        self,
        errors: Array,
        law: Array,
        system: NewtonSystem | None = None,
        penalty: Penalty | None = None,
        tolerance: float = EXACT,
    ) -> Solution:
        """From a first guess. A system is kept for as long as its steps converge quickly.

        Raises `LinAlgError` if there is no minimum to be found.
        """
        density, before = Density(self.process, errors, law.clip(self.lower, self.upper)), np.inf
        for iteration in range(ITERATIONS):
            if not np.isfinite(density.value):
                break
            system = system or NewtonSystem(density, self.effects, self.regressors)
            shocks, step, promised = self._step(system, density, penalty)
            promised, fresh = promised / len(errors), system.density is density
            at_rounding = before / 4 < promised < NOISE and (fresh or before < NOISE / 1000)
            if promised < tolerance or at_rounding:
                return Solution(density, system)
            if not fresh and promised > min(before / QUICK, CLOSE):
                system, before = None, before if promised < NOISE else np.inf
                continue
            density, before = (
                self._along(density, shocks, step, penalty, iteration > SLOW),
                promised,
            )
        raise LinAlgError("the shocks' law has no best parameters")

    def held(self, law: Array) -> np.ndarray:
        return (law <= self.lower) | (law >= self.upper)

    def _step(
        self, system: NewtonSystem, density: Density, penalty: Penalty | None
    ) -> tuple[Array, Array, float]:
        """Newton's step in the shocks and in the law, and twice the gain that it promises."""
        (hessian, follow), law, size = system.reduced, density.law, self.regressors.shape[2]
        flat = self.regressors.reshape(density.errors.size, size)
        gradient = np.concatenate([density.shock_gradient.ravel() @ flat, density.by_law])
        if penalty is not None:
            gradient[size:] += penalty.gradient(law)
            hessian = hessian.copy()
            hessian[size:, size:] += penalty.bend
        if self.effects is not None:
            by_effects = self.effects.sums(density.shock_gradient)
            gradient -= by_effects[:, 0] @ follow
        moving, step = np.ones(len(gradient), bool), np.zeros(len(gradient))
        outward = -gradient
        while True:  # a bound holds what the gradient, or then the step, would take past it
            moving[size:] &= np.where(outward[size:] < 0, law > self.lower, law < self.upper)
            step[:], outward = 0, step
            step[moving] = -solve_as_definite(hessian[moving][:, moving], gradient[moving])
            if not (
                (law <= self.lower) & (step[size:] < 0) | (law >= self.upper) & (step[size:] > 0)
            ).any():
                break
        shocks, promised = (flat @ step[:size]).reshape(-1, 2), -gradient @ step
        if self.effects is not None:
            own = system.equations.solve(by_effects)
            shocks -= self.effects.expand(own + follow @ step[:, None])[..., 0]
            promised += by_effects[:, 0] @ own[:, 0]
        return shocks, step[size:], float(promised)

    def _along(
        self, start: Density, shocks: Array, step: Array, penalty: Penalty | None, slow: bool
    ) -> Density:
        """slow: whether to try longer steps, as it takes many short ones to leave a saddle."""

        def merit(density: Density) -> float:
            return density.value + (penalty.value(density.law) if penalty else 0.0)

        def at(length: float) -> Density:
            law = (start.law + length * step).clip(self.lower, self.upper)
            return Density(self.process, start.errors + length * shocks, law)

        length = 1 / max(np.abs(step).max(), 1.0)
        if slow and merit(far := min((at(length * 2**k) for k in range(10)), key=merit)) < merit(
            start
        ):
            return far
        for _ in range(30):
            trial = at(length)
            if merit(trial) <= merit(start) + 100 * NOISE * (len(shocks) + abs(start.value)):
                return trial
            length /= 2.5
        raise LinAlgError("no step lowers the shocks' negative log density")


def at_best_sigma(process: Process, errors: Array, law: Array) -> Density:
    """The density at the most likely Σ, given the shocks and the other coordinates."""
    slack = np.r_[np.zeros(process.shape), [np.inf] * 3]
    bare = Concentration(process, np.zeros((*errors.shape, 0)), None, law - slack, law + slack)
    return bare.solve(errors, law, tolerance=NOISE / 10).density


def solve_as_definite(hessian: Array, right: Array) -> Array:
    """H⁻¹ right, with H's eigenvalues made positive."""
    if not len(hessian):
        return right
    scale = 1 / np.sqrt(np.abs(hessian.diagonal()) + 1e-300)
    values, vectors = eigh(hessian * scale * scale[:, None])
    vectors = vectors * scale[:, None]
    return vectors / np.maximum(np.abs(values), 1e-11) @ (vectors.T @ right)


System = NewtonSystem  # TRANSITION
downhill = solve_as_definite  # TRANSITION
