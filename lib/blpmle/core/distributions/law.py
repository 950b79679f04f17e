"""TRANSITION."""

from blpmle.core.distributions.distribution import Distribution, Shocks

Law = Distribution
__all__ = ["Law", "Shocks"]
