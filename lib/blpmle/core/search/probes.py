"""Second derivatives at a point, by finite differences.

A list of probes holds the point itself, and then one point for each free parameter, a small step
away. The steps need not lie along the axes, since they may have been taken in centred coordinates.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from blpmle.core.layout import Array
from blpmle.core.market.implied import Implied
from blpmle.core.search.objective import Point


def hessian(probes: Sequence[Point], gradient: Callable[[Point], Array]) -> Array:
    """Measure a Hessian by forward differences of a gradient.

    Args:
        probes: the point, and then its steps.
        gradient: gives a function's gradient at a probe, with shape (K,).

    Returns:
        The symmetric Hessian, with shape (K, K). It is zero for parameters that no probe moves.
    """
    gradients = np.array([gradient(probe) for probe in probes])
    inverse_steps = _inverse_steps(probes)
    is_moved = inverse_steps.any(1)
    measured = inverse_steps @ (gradients[1:] - gradients[0]) * is_moved
    return (measured + measured.T) / 2


def extrapolated(probes: Sequence[Point], theta: Array) -> Point:
    """Extend what the markets imply from the first probe to a nearby θ, to second order.

    The derivatives move linearly with the step h, as the probes show. Each value then follows by
    the trapezoid rule, y(θ + h) = y(θ) + (y′(θ) + y′(θ + h)) h / 2.

    Args:
        probes: the point, and then its steps.
        theta: shape (K,).

    Returns:
        A point that an objective must `reuse`, to bring its value and derivatives up to date.
    """
    base = probes[0]
    step = theta - base.theta
    weights = step @ _inverse_steps(probes)

    def extrapolate(arrays: list[Tensor]) -> Tensor:
        first, *others = (array.numpy() for array in arrays)
        result = first.copy()
        for weight, other in zip(weights, others, strict=True):
            result += weight * (other - first)
        result[..., 0] = first[..., 0] + (first[..., 1:] + result[..., 1:]) @ step / 2
        return torch.from_numpy(result)

    implied = Implied.combine([probe.implied for probe in probes], extrapolate)
    return base.with_implied(implied, theta)


def _inverse_steps(probes: Sequence[Point]) -> Array:
    """Give how much of each probe's step makes up a unit change in each θ, as (K, probes − 1)."""
    thetas = np.array([probe.theta for probe in probes])
    steps = thetas[1:] - thetas[0]
    is_moved = steps.any(0)
    inverse = np.zeros(steps.T.shape)
    inverse[is_moved] = np.linalg.inv(steps[:, is_moved])
    return inverse
