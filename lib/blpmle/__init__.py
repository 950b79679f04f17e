"""BLP demand under Bertrand-Nash pricing, by maximum likelihood or GMM.

The public interface is what `__all__` names, and the results that those return.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from blpmle.errors import BLPWarning, InputError, SolverError

if TYPE_CHECKING:
    from blpmle import instruments, integration
    from blpmle.fit import Fit, compare
    from blpmle.model import Model, load
    from blpmle.synthetic import simulate

__version__ = "0.1.0"
__all__ = [
    "BLPWarning",
    "Fit",
    "InputError",
    "Model",
    "SolverError",
    "compare",
    "instruments",
    "integration",
    "load",
    "simulate",
]


def __getattr__(name: str) -> Any:
    """The rest is imported on first use, so that `blpmle --help` does not wait for torch."""
    if name in ("instruments", "integration"):
        return import_module(f"blpmle.{name}")
    if name in __all__:
        home = {"simulate": "synthetic", "compare": "fit"}.get(name, "model")
        return getattr(import_module(f"blpmle.{home}"), name)
    raise AttributeError(f"module 'blpmle' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
