"""From a user's tables and formulas to a checked `Sample`."""

from blpmle.inputs.assemble import specify
from blpmle.inputs.limits import MAX_NODES, MAX_PRODUCTS, MAX_PRODUCTS_TIMES_NODES
from blpmle.inputs.options import Options
from blpmle.inputs.specification import Specification

__all__ = [
    "MAX_NODES",
    "MAX_PRODUCTS",
    "MAX_PRODUCTS_TIMES_NODES",
    "Options",
    "Specification",
    "specify",
]
