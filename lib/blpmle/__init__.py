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
    from blpmle.side_by_side.fits import table
    from blpmle.synthetic import simulate
    from blpmle.version import __version__ as __version__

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
    "table",
]

# The public names that are modules.
_MODULES = ("instruments", "integration")

# The module that defines each of the other public names, apart from the errors.
_DEFINED_IN = {
    "Fit": "fit",
    "Model": "model",
    "__version__": "version",
    "compare": "fit",
    "load": "model",
    "simulate": "synthetic",
    "table": "side_by_side.fits",
}


def __getattr__(name: str) -> Any:
    """Import a public name on its first use, so that `blpmle --help` does not wait for torch."""
    if name in _MODULES:
        return import_module(f"blpmle.{name}")
    if name in _DEFINED_IN:
        return getattr(import_module(f"blpmle.{_DEFINED_IN[name]}"), name)
    raise AttributeError(f"module 'blpmle' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
