"""From a user's tables and formulas to a checked `Sample`."""

from blpmle.inputs.building.assemble import specify
from blpmle.inputs.building.options import Options
from blpmle.inputs.building.specification import Specification
from blpmle.inputs.reading.limits import MAX_NODES, MAX_PRODUCTS, MAX_PRODUCTS_TIMES_NODES

__all__ = [
    "MAX_NODES",
    "MAX_PRODUCTS",
    "MAX_PRODUCTS_TIMES_NODES",
    "Options",
    "Specification",
    "specify",
]
