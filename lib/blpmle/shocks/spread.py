"""TRANSITION."""

from blpmle.shocks.variance import read_variance

__all__ = ["read_variance"]
