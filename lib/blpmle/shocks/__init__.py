"""The parts that a law of the shocks can have, in the order of their parameters."""

from collections.abc import Mapping
from typing import Any

from blpmle.core.distributions.component import Component
from blpmle.inputs.specification import Specification
from blpmle.shocks import effects, persistence, tails, variance

COMPONENTS: list[type[Component]] = [
    effects.Absorbed,
    persistence.Persistence,
    tails.Tails,
    variance.Spread,
]


def components_of(spec: Specification, options: Mapping[str, Any]) -> list[Component]:
    options = getattr(options, "law", options)  # TRANSITION
    return [part for kind in COMPONENTS if (part := kind.read(spec, options))]


def component_type_of(parameter: str) -> type[Component] | None:
    return next(
        (kind for kind in COMPONENTS if kind.stem and kind.stem == parameter.split("[")[0]), None
    )


parts_of = components_of  # TRANSITION
kind_of = component_type_of  # TRANSITION
