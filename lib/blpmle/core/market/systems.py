# TRANSITION: this whole file.
from blpmle.core.market.routes import demand_at

__all__ = ["demand_at"]
