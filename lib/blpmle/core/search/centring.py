"""Coordinates in which α is the price sensitivity of the average consumer.

A model's own α belongs to a consumer whose demographics are zero. If log income is near ten there
is no such consumer, and nothing says that this α is positive. So a search runs with the
demographics on price centred, which is the same model, and its results are turned back.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch

from blpmle.core.layout import ALPHA, PRICES, Array, Sample
from blpmle.core.search.objective import Point

_DIFFERENTIATED = "levels", "values", "jacobians", "parts", "gross"  # among a point's terms


@dataclass(frozen=True)
class Centring:
    """With m the means, the centred α is α − m'θ, or α exp(m'θ) for a lognormal coefficient."""

    means: Array  # (K,) zero except for the π on price
    lognormal: bool

    @classmethod
    def of(cls, sample: Sample) -> "Centring":
        form = sample.form
        means = np.zeros(len(form.names))
        if PRICES in form.terms[form.place("pi")]:
            shifts = np.flatnonzero(form.on_price & form.mask("pi"))
            nodes = sample.node_moments(1)
            # Where income divides the price, a demographic is centred on a multiple of 1 / income.
            means[shifts] = nodes[shifts] / (1 if form.lognormal else -nodes[ALPHA])
        return cls(means, form.lognormal)

    @property
    def matters(self) -> bool:
        return bool(self.means.any())

    @property
    def frees_alpha(self) -> bool:
        """Whether the model's own α may have either sign."""
        return self.matters and not self.lognormal

    def reversed(self) -> "Centring":
        return replace(self, means=-self.means)

    def sample(self, sample: Sample) -> Sample:
        if not self.matters:
            return sample
        means = np.zeros((len(sample.nodes[0]), 1))
        means[sample.form.tastes, 0] = self.means[sample.form.tastes]
        nodes = [nu - means if self.lognormal else nu + means * nu[ALPHA] for nu in sample.nodes]
        return replace(sample, nodes=nodes)

    def theta(self, theta: Array) -> Array:
        """θ, or each row of an array of them, in the centred coordinates."""
        moved, shift = np.array(theta), theta @ self.means
        alpha = theta[..., ALPHA]
        moved[..., ALPHA] = alpha * np.exp(shift) if self.lognormal else alpha - shift
        return moved

    def jacobian(self, theta: Array) -> Array:
        """The derivative of `theta`, (K, K)."""
        jacobian = np.eye(len(theta))
        if self.lognormal:
            jacobian[ALPHA] += theta[ALPHA] * self.means
            jacobian[ALPHA] *= np.exp(theta @ self.means)
        else:
            jacobian[ALPHA] -= self.means
        return jacobian

    def point(self, point: Point) -> Point:
        theta = self.theta(point.theta)
        back = self.reversed().jacobian(theta)
        turn = torch.block_diag(torch.ones(1, 1).double(), torch.from_numpy(back))
        arrays = {name: vars(point.terms)[name] for name in _DIFFERENTIATED}
        terms = replace(point.terms, **{k: x @ turn for k, x in arrays.items() if x is not None})
        gradient, curvature = point.gradient @ back, back.T @ point.curvature @ back
        return Point(theta, point.value, gradient, curvature, point.shocks, terms)
