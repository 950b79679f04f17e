"""BLP demand under Bertrand-Nash pricing, by maximum likelihood or GMM.

The public interface is what `__all__` names, and the results that those return.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from blpmle.errors import BLPWarning, InputError, SolverError

if TYPE_CHECKING:
    from blpmle import integration
    from blpmle.fit import Fit
    from blpmle.fit.comparing import compare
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
    "integration",
    "load",
    "simulate",
]

# Imported on first use, so that `blpmle --help` does not wait for torch.
_HOMES = {
    "Fit": "fit",
    "Model": "model",
    "load": "model",
    "simulate": "synthetic",
    "compare": "fit.comparing",
}


def __getattr__(name: str) -> Any:
    if name == "integration":
        return import_module("blpmle.integration")
    if name in _HOMES:
        return getattr(import_module(f"blpmle.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'blpmle' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
