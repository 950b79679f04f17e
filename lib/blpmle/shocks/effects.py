"""Fixed effects: the shocks have a free mean in each group."""

from collections.abc import Mapping
from typing import Any, Self

from blpmle.core.laws.part import Part
from blpmle.core.layout import Effects
from blpmle.inputs.specification import Specification


class Absorbed(Part):
    def __init__(self, effects: tuple[Effects, Effects]) -> None:
        self.effects = effects

    @classmethod
    def read(cls, spec: Specification, options: Mapping[str, Any]) -> Self | None:
        return cls(spec.sample.effects) if any(spec.sample.effects) else None
