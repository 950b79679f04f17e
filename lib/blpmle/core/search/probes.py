"""Second derivatives at a point, from small steps in each free parameter."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch

from blpmle.core.layout import Array
from blpmle.core.market.terms import Terms
from blpmle.core.search.objective import Point


def hessian(probes: Sequence[Point], gradient: Callable[[Point], Array]) -> Array:
    """By forward differences from the first probe. It is zero for parameters that none moves."""
    slopes = np.array(list(map(gradient, probes)))
    inverse = _per_step(probes)
    measured = inverse @ (slopes[1:] - slopes[0]) * inverse.any(1)
    return (measured + measured.T) / 2


def extrapolated(probes: Sequence[Point], theta: Array) -> Point:
    """A point with the terms at a nearby θ, to second order. An objective must `reuse` it."""
    base = probes[0]
    step = theta - base.theta
    weights = step @ _per_step(probes)

    def moved(part: str) -> torch.Tensor:
        first, *others = (getattr(probe.terms, part).numpy() for probe in probes)
        result = first.copy()
        for weight, other in zip(weights, others, strict=True):
            result += weight * (other - first)
        result[..., 0] = first[..., 0] + (first[..., 1:] + result[..., 1:]) @ step / 2
        return torch.from_numpy(result)

    levels = moved("levels")
    parts = None if base.terms.parts is None else moved("parts")
    terms = Terms(levels, levels, moved("jacobians"), base.terms.inverted, parts=parts)
    return replace(base, theta=theta, terms=terms)


def _per_step(probes: Sequence[Point]) -> Array:
    """(K, probes − 1) how much of each probe's step makes up a unit change in each parameter."""
    thetas = np.array([probe.theta for probe in probes])
    steps = thetas[1:] - thetas[0]
    inverse, free = np.zeros(steps.T.shape), steps.any(0)
    inverse[free] = np.linalg.inv(steps[:, free])
    return inverse
