"""What first derivatives do not reveal of the Hessian, learnt from a search's own points."""

from collections import deque

import numpy as np

from blpmle.core.layout import Array
from blpmle.core.linalg import eigh

REACH = 2.0  # in natural units: a point this far off counts as much as knowing nothing


class Secants:
    """The last few points of a search, each with its gradient and the known part of its Hessian.

    Between two points, the gradient changes by the mean Hessian times the step. What the known
    parts leave of that change is regressed on the step, with nearer points counting for more.
    All is in natural units.
    """

    def __init__(self, place: Array, measured: Array | None) -> None:
        """measured: the unknown part at the start, if the Hessian was measured there."""
        self._origin, self._measured = place, measured
        self._seen: deque[tuple[Array, Array, Array]] = deque(maxlen=2 * len(place))

    def add(self, place: Array, gradient: Array, known: Array) -> None:
        self._seen.append((place, gradient, known))

    def hessian(self, place: Array, gradient: Array, known: Array) -> Array:
        prior = np.zeros_like(known) if self._measured is None else self._measured
        if not self._seen:
            return known + prior
        places, gradients, knowns = map(np.array, zip(*self._seen, strict=True))
        steps = places - place
        left = gradients - gradient - (((knowns + known) / 2 + prior) @ steps[..., None])[..., 0]
        # The regression is run where the known part is roughly the identity.
        values, vectors = eigh(known)
        scale = np.sqrt(np.abs(values) + 0.1 * np.abs(values).sum() / len(values) + 1e-100)
        root = vectors * scale
        s, y = steps @ root, left @ (vectors / scale)
        weighted = s.T / ((s**2).sum(1) * (steps**2).sum(1) + 1e-300)
        away = REACH
        if self._measured is not None:
            away = min(REACH, float(np.linalg.norm(place - self._origin)) + 1e-9)
        # The best symmetric R solves A R + R A = B + B'.
        a, turn = eigh(weighted @ s)
        a, b = a.clip(min=0) + away**-2, turn.T @ weighted @ y @ turn
        root = root @ turn
        return known + prior + root @ ((b + b.T) / (a[:, None] + a)) @ root.T
