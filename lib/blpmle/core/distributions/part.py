"""TRANSITION."""

from blpmle.core.distributions.component import Component

Part = Component
