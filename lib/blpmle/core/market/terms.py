# TRANSITION: this whole file.
from typing import Any

from blpmle.core.market.implied import Implied, evaluate

Terms = Implied
__all__ = ["Terms", "evaluate"]
_RENAMED = {
    "values": "dependent",
    "rough": "approximate",
    "parts": "micro_sums",
    "gross": "cost_index_with_output",
}
_init = Implied.__init__


def _init_with_old_names(self: Implied, *given: Any, **named: Any) -> None:
    for old, new in _RENAMED.items():
        if old in named:
            named[new] = named.pop(old)
    _init(self, *given, **named)
    vars(self).update({old: vars(self)[new] for old, new in _RENAMED.items()})


Implied.__init__ = _init_with_old_names  # type: ignore[method-assign]
