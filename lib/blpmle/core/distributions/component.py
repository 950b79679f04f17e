"""The seam for the parts of a law, which combine in the order of `shocks.COMPONENTS`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from blpmle.core.layout import Array, Codes, Effects

if TYPE_CHECKING:
    from blpmle.inputs.specification import Specification


class Conditional(NamedTuple):
    """For each kind of row, the law of its shocks e given those before it in its series."""

    scale: np.ndarray  # (…, kinds, 2, 2)
    decay: np.ndarray  # (…, kinds, 2) their location is this times the earlier shocks
    rows: Codes  # (kinds,) a row of each kind
    earlier: Codes  # and the one before it, or else itself


class Falloff:
    """h(d), for a density of exp(−h / 2) at the squared distance d. The normal law's is d."""

    fall: Array | None = None  # −2 h″ / h′, unless h is linear

    def __init__(self, distances: Array) -> None:
        self.value, self.weights = distances, np.ones(len(distances))  # h and h′

    def in_own(self) -> tuple[Array, Array, Array]:
        """In its part's coordinates: slopes by row of h / 2 and of h′, and Σ h / 2's Hessian."""
        raise NotImplementedError

    def normal_distances(self) -> Array:
        """Those of normal shocks at the same quantiles."""
        return self.value

    def stretch(self, rng: np.random.Generator) -> Array | float:
        """A factor for each row, which turns normal draws into draws from this law."""
        return 1.0


class Component:
    """A departure from independent normal shocks. A search runs in its own coordinates, which
    are complex where their derivatives are wanted."""

    stem: ClassVar[str] = ""  # its parameters' names, up to any bracket
    option: ClassVar[str] = ""  # how a user asks for it
    title = ""  # for the summary
    names: Sequence[str] = ()
    bounds = -np.inf, np.inf  # on its parameters
    null_at_bound = False  # whether the law without this part lies at one of those
    effects: tuple[Effects, Effects] | None = None  # free means, for groups of rows
    fitted_exactly: np.ndarray | None = None  # (N, 2) shocks that such a mean fits exactly
    kinds: Codes | None = None  # (N,) rows that `shape` treats alike have one
    previous: Codes | None = None  # (N,) the row before each in its series, or itself

    @classmethod
    def read(cls, spec: "Specification", options: Mapping[str, Any]) -> Self | None:
        """The part, if the model or the options of `fit_mle` ask for it."""
        raise NotImplementedError

    @property
    def free(self):  # TRANSITION
        return self.fitted_exactly

    def values(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates

    def coordinates(self, values: Array) -> Array:
        return values

    def guess(self, errors: Array) -> tuple[Array, Array]:
        """Values to start from, and what they leave of the shocks, (N, 2), for Σ to fit."""
        return np.zeros(len(self.names)), errors

    def shape(self, coordinates: np.ndarray, law: Conditional) -> Conditional:
        """coordinates: (…, 1, ·)."""
        return law

    def falloff(self, coordinates: Array, distances: Array, sizes: Codes) -> Falloff:
        """At most one part of a law changes it. sizes: how many of a row's shocks are not free."""
        return Falloff(distances)

    def advice(self, value: float) -> str:
        """For an estimate at a bound."""
        return "Check the model."
