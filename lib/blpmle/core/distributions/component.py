"""What one component can change in the distribution of the shocks.

The package's docstring defines the symbols. The components themselves are in `blpmle.shocks`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blpmle.core.layout import Array, Codes, Effects


class Conditional(NamedTuple):
    """The distribution of a row's shocks given those of the previous row, for each type of row.

    The leading dimensions are a batch of coordinates.

    Attributes:
        scale: S, with shape (…, types, 2, 2).
        decay: the diagonal of A, with shape (…, types, 2).
        rows: one row of each type, with shape (types,).
    """

    scale: np.ndarray
    decay: np.ndarray
    rows: Codes


class GeneratorDerivatives(NamedTuple):
    """The derivatives of a density generator h in the C coordinates of its own component.

    Attributes:
        scores: the gradient of h(d_n) / 2, with shape (N, C).
        weight_slopes: the gradient of h′(d_n), with shape (N, C).
        hessian: the Hessian of Σ_n h(d_n) / 2, with shape (C, C).
    """

    scores: Array
    weight_slopes: Array
    hessian: Array


class DensityGenerator:
    """The function h at each row's squared distance d. This base class is the normal h(d) = d.

    Attributes:
        value: h(d), with shape (N,).
        weights: h′(d), with shape (N,). They are the rows' weights in least squares.
        weight_decline: −2 h″(d) / h′(d), with shape (N,). It is None for the normal generator.
    """

    weight_decline: Array | None = None

    def __init__(self, distances: Array) -> None:
        self.value = distances
        self.weights = np.ones(len(distances))

    def derivatives(self) -> GeneratorDerivatives:
        """The derivatives in the component's coordinates. The normal generator is never asked."""
        raise NotImplementedError

    def normal_distances(self) -> Array:
        """The squared distances that normal shocks have at the same quantiles, with shape (N,)."""
        return self.value

    def mixing_draws(self, rng: np.random.Generator) -> Array | float:
        """A random factor for each row, which turns normal draws into draws with this generator."""
        return 1.0


class Component:
    """One departure from shocks that are normal, homoskedastic and independent.

    A subclass overrides only what it changes. `values` and `conditional` are differentiated by the
    complex step, so they must accept complex coordinates and be analytic in them.

    Attributes:
        names: the names of the component's parameters. Each has one coordinate.
        bounds: the least and the greatest value of each parameter.
        effects: the fixed effects in demand and in costs.
        fitted_exactly: the shocks that an effect of their own fits exactly, with shape (N, 2).
        previous: the row before each row in its series, with shape (N,). A series' first row
            points to itself.
        row_types: codes with shape (N,), equal for the rows that `conditional` treats alike.
        log_sd_design: X, with shape (N, 2, coordinates). Each shock is multiplied by the
            exponential of X times the component's coordinates, after all else. The derivatives
            then have closed forms, so a component with a design does not override `conditional`.
    """

    names: Sequence[str] = ()
    bounds: tuple[float, float] = (-np.inf, np.inf)
    effects: tuple[Effects, Effects] | None = None
    fitted_exactly: np.ndarray | None = None
    previous: Codes | None = None
    row_types: Codes | None = None
    log_sd_design: Array | None = None

    def values(self, coordinates: np.ndarray) -> np.ndarray:
        """The parameters at the given coordinates. Each depends on its own coordinate alone."""
        return coordinates

    def coordinates(self, values: Array) -> Array:
        """The inverse of `values`."""
        return values

    def guess(self, shocks: Array) -> tuple[Array, Array]:
        """Find values to start from.

        Args:
            shocks: what the earlier components leave of the shocks, with shape (N, 2).

        Returns:
            The starting values, and what this component leaves of the shocks. The second moments
            of what the last component leaves are the starting Σ.
        """
        return np.zeros(len(self.names)), shocks

    def conditional(self, coordinates: np.ndarray, base: Conditional) -> Conditional:
        """Change the scale S and the decay A.

        Args:
            coordinates: the component's own, with shape (…, 1, coordinates).
            base: the scale and the decay that Σ and the earlier components give.

        Returns:
            The scale and the decay with this component.
        """
        return base

    def generator(self, coordinates: Array, distances: Array, sizes: Codes) -> DensityGenerator:
        """Evaluate the density generator. At most one of the components overrides this method.

        Args:
            coordinates: the component's own. They may enter nothing but the generator.
            distances: each row's squared distance d, with shape (N,).
            sizes: each row's number of shocks k, with shape (N,).

        Returns:
            h and its derivatives at those distances.
        """
        return DensityGenerator(distances)
