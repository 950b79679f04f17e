"""Coordinates in which α is the price sensitivity of the average consumer.

A model's own α belongs to a consumer whose demographics are zero. If log income is near ten there
is no such consumer, and nothing says that this α is positive. So a search runs with the
demographics on price centred, which is the same model, and its results are turned back.
"""

from dataclasses import dataclass, replace

import numpy as np

from blpmle.core.layout import ALPHA, PRICES, Array, Sample
from blpmle.core.search.objective import Point


@dataclass(frozen=True)
class Centring:
    """The change to centred coordinates, which alters only α.

    With m the means, the centred α is α − m'θ, or α exp(m'θ) for a lognormal price coefficient.

    Attributes:
        means: m, with shape (K,). It is zero except for the π on price.
        lognormal: whether the price coefficient is lognormal.
    """

    means: Array
    lognormal: bool

    @classmethod
    def of(cls, sample: Sample) -> "Centring":
        """Give the change that centres a sample's demographics on price."""
        form = sample.form
        means = np.zeros(len(form.names))
        if PRICES in form.terms[form.place("pi")]:
            on_price = np.flatnonzero(form.on_price & form.mask("pi"))
            node_means = sample.node_moments(1)
            means[on_price] = node_means[on_price]
            if not form.lognormal:
                # α multiplies −1, or −1 / income. A demographic is centred on a multiple of that.
                means[on_price] /= -node_means[ALPHA]
        return cls(means, form.lognormal)

    @property
    def matters(self) -> bool:
        """Whether the centred coordinates differ from the model's own."""
        return bool(self.means.any())

    @property
    def frees_alpha(self) -> bool:
        """Whether the model's own α may have either sign."""
        return self.matters and not self.lognormal

    def reversed(self) -> "Centring":
        """Give the change from the centred coordinates back to the model's own."""
        return replace(self, means=-self.means)

    def sample(self, sample: Sample) -> Sample:
        """Give the sample with its consumers' demographics centred."""
        if not self.matters:
            return sample
        tastes = sample.form.tastes
        means = np.zeros((len(sample.nodes[0]), 1))
        means[tastes, 0] = self.means[tastes]
        if self.lognormal:
            centred = [nodes - means for nodes in sample.nodes]
        else:
            centred = [nodes + means * nodes[ALPHA] for nodes in sample.nodes]
        return replace(sample, nodes=centred)

    def theta(self, theta: Array) -> Array:
        """Give θ in the centred coordinates. It has shape (K,), or (…, K) for several values."""
        centred = np.array(theta)
        shift = theta @ self.means
        alpha = theta[..., ALPHA]
        centred[..., ALPHA] = alpha * np.exp(shift) if self.lognormal else alpha - shift
        return centred

    def jacobian(self, theta: Array) -> Array:
        """Give the derivative of the centred θ in the given one, with shape (K, K)."""
        jacobian = np.eye(len(theta))
        if self.lognormal:
            jacobian[ALPHA] += theta[ALPHA] * self.means
            jacobian[ALPHA] *= np.exp(theta @ self.means)
        else:
            jacobian[ALPHA] -= self.means
        return jacobian

    def point(self, point: Point) -> Point:
        """Give a point in the centred coordinates, with its derivatives by the chain rule."""
        theta = self.theta(point.theta)
        by_centred = self.reversed().jacobian(theta)
        gradient = point.gradient @ by_centred
        curvature = by_centred.T @ point.curvature @ by_centred
        implied = point.implied.reparametrised(by_centred)
        return Point(theta, point.value, gradient, curvature, point.shocks, implied)
