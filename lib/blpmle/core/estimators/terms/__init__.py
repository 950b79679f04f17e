"""The terms that criteria are made of. `core.search.term` has their interface.

| module | term |
| --- | --- |
| `density` | The likelihood's −log f(ξ, u) |
| `jacobian` | The likelihood's Σ log |J| and Σ log c |
| `conditions` | GMM's N g' W g |
| `auxiliary` | Moments from other data, which either criterion can add |
| `survey` | Micro moments, which are one kind of those |
"""

from blpmle.core.estimators.terms.auxiliary import AuxiliaryMoments
from blpmle.core.estimators.terms.survey import SurveyMoments
from blpmle.core.layout import Batch

# Every criterion gets each of these terms for which its batch has the data.
AUXILIARY_TERMS: tuple[type[AuxiliaryMoments], ...] = (SurveyMoments,)


def auxiliary_terms(batch: Batch) -> list[AuxiliaryMoments]:
    """Give the auxiliary moments for which a batch has the data."""
    candidates = [kind.of(batch) for kind in AUXILIARY_TERMS]
    return [term for term in candidates if term is not None]
