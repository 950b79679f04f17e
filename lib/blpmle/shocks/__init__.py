"""The parts that a law of the shocks can have, in the order of their parameters."""

from collections.abc import Mapping
from typing import Any

from blpmle.core.distributions.part import Part
from blpmle.inputs.specification import Specification
from blpmle.shocks import effects, persistence, spread, tails

PARTS: list[type[Part]] = [
    effects.Absorbed,
    persistence.Persistence,
    tails.Tails,
    spread.Spread,
]


def parts_of(spec: Specification, options: Mapping[str, Any]) -> list[Part]:
    return [part for kind in PARTS if (part := kind.read(spec, options))]


def kind_of(parameter: str) -> type[Part] | None:
    return next(
        (kind for kind in PARTS if kind.stem and kind.stem == parameter.split("[")[0]), None
    )
