"""One market's equations: demand, pricing, and what observed shares and prices imply at θ."""

from blpmle.core.market import terms  # noqa: F401  # TRANSITION
