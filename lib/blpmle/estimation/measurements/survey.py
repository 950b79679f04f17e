"""How well the model matches its micro moments."""

import numpy as np
from scipy import special

from blpmle.core.estimators.terms.survey import survey_fit
from blpmle.estimation.measurements.draft import Draft


def micro_fit(draft: Draft) -> Draft:
    """Record each micro moment in the model, its standard error, and their joint test.

    With d the model's moments less the survey's, and V = L L' the covariance of the survey's, the
    statistic d'V⁻¹d is compared with a χ² on the number of moments.
    """
    survey = draft.spec.sample.survey
    fit = survey_fit(draft.estimate.objective, draft.estimate.best.point)
    if survey is None or fit is None:
        return draft
    differences, root = fit
    std_errors = np.linalg.norm(root, axis=1)
    statistic = np.sum(np.linalg.solve(root, differences) ** 2)
    p_value = float(special.chdtrc(len(differences), statistic))
    micro = np.column_stack([survey.values + differences, std_errors])
    return draft.with_result(micro=micro).with_evidence(micro_p_value=p_value)
