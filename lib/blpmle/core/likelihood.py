"""The public home of `Likelihood`, which `fit_mle(likelihood=...)` takes subclasses of."""

from blpmle.core.estimators.likelihood import Likelihood

__all__ = ["Likelihood"]
