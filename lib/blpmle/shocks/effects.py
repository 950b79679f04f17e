"""Fixed effects: the shocks have a free mean in each group."""

from collections.abc import Mapping
from typing import Any, Self

from blpmle.core.distributions.component import Component
from blpmle.core.layout import Sample
from blpmle.inputs.specification import Specification


class Absorbed(Component):
    def __init__(self, sample: Sample, leaves_out: bool) -> None:
        self.effects = sample.effects if any(sample.effects) else None
        self.fitted_exactly = sample.exact.T if leaves_out else None

    @classmethod
    def read(cls, spec: Specification, options: Mapping[str, Any]) -> Self | None:
        """The paper's law counts a row with a dummy of its own, as it does any regressor's degree
        of freedom. Any other law leaves such rows out, unless the option `singletons` decides."""
        absorbs, asked = any(spec.sample.effects), options.get("singletons")
        other = absorbs or options.get("persistence") or options.get("shocks", "normal") != "normal"
        other = other or options.get("variance") is not None
        leaves_out = (asked == "out" if asked else other) and spec.sample.exact.any()
        return cls(spec.sample, bool(leaves_out)) if absorbs or leaves_out else None
