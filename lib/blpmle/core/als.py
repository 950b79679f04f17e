"""What a subclass of `Likelihood` needs in order to change its step for the linear parameters."""

from blpmle.core.estimators.als import alternate, dot, minimising_step, project

__all__ = ["alternate", "dot", "minimising_step", "project"]
