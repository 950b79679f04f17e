"""Whether the model matches its micro moments."""

from collections.abc import Iterator

import numpy as np

from blpmle.checks.case import Case
from blpmle.errors import Notice

# The level of the χ² test. The test has a degree of freedom for every moment, although the fit
# spends some on parameters, so it errs towards silence.
SIGNIFICANCE_LEVEL = 0.001


def micro_moments(case: Case) -> Iterator[Notice]:
    """Warn if the survey rejects the model, and name the moment that is matched worst."""
    survey, micro, p_value = case.spec.sample.survey, case.result.micro, case.evidence.micro_p_value
    if survey is None or micro is None or p_value is None:
        return
    if p_value < SIGNIFICANCE_LEVEL:
        predicted, std_errors = micro.T
        sizes = np.abs(predicted - survey.values) / std_errors
        worst = int(sizes.argmax())
        yield Notice(
            "micro-moments-missed",
            f"The model misses its micro moments (p = {p_value:.1g}), and most of all "
            f"{survey.labels[worst]}, by {sizes[worst]:.1f} of its standard errors. The estimates "
            "are a compromise, and their errors too small. Add the demographics that would explain "
            "it, or check that the agents are the survey's population.",
        )
