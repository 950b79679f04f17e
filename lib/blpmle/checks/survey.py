"""How well the model matches its micro moments."""

from dataclasses import replace

import numpy as np
from scipy import special

from blpmle.checks.case import Case, Findings
from blpmle.core.market.micro import misses

REJECTED = 0.001  # on all the moments' degrees of freedom, which errs towards silence


def micro_moments(case: Case) -> Findings:
    survey, point = case.spec.sample.survey, case.estimate.best.point
    if survey is None or point.terms.parts is None:
        return
    gaps, root = misses(point.terms.parts)[:, 0], case.estimate.objective.survey_root(point)
    errors = np.linalg.norm(root, axis=1)
    yield replace(case.result, micro=np.c_[survey.values + gaps, errors])
    if (p_value := special.chdtrc(len(gaps), np.sum(np.linalg.solve(root, gaps) ** 2))) < REJECTED:
        worst = int(np.abs(gaps / errors).argmax())
        yield (
            f"The model misses its micro moments (p = {p_value:.1g}), and most of all "
            f"{survey.labels[worst]}, by {abs(gaps / errors)[worst]:.1f} of its standard errors. "
            "The estimates are a compromise, and their errors too small. Add the demographics "
            "that would explain it, or check that the agents are the survey's population."
        )
