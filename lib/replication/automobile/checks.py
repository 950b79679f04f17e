"""Facts about the data and the standard errors, each computed a second way."""

import numpy as np
import pandas as pd
from scipy.linalg import subspace_angles

from blpmle.core.likelihood import Likelihood
from blpmle.core.layout.panel import Panel
from blpmle.core.layout.sample import Array
from blpmle.core.search.starts import natural_units
from blpmle.inputs import Specification
from replication.automobile.specification import instruments, products

STEP = 1e-4  # in natural units


def data_facts(model: Specification) -> dict[str, float]:
    """Counts, and the largest angle between our instruments' span and that of the file's."""
    data = products()
    facts: dict[str, float] = {
        "observations": len(data),
        "years": data["market_ids"].nunique(),
        "models": data["clustering_ids"].nunique(),
    }
    given = {
        "demand": np.c_[model.sample.demand, model.demand_instruments],
        "supply": np.c_[model.sample.cost, model.supply_instruments],
    }
    for (side, theirs), ours in zip(given.items(), instruments(model), strict=True):
        facts[f"{side}_instruments"] = ours.shape[1]
        facts[f"{side}_instruments_in_file"] = theirs.shape[1]
        facts[f"{side}_angle"] = subspace_angles(ours, theirs).max()
    return facts


def differenced_std_errors(variant: type[Likelihood], model: Specification, theta: Array) -> Array:
    """Standard errors of θ from central differences of the concentrated likelihood's gradient.

    They equal those from the full Hessian when β, γ and Σ are concentrated out by maximising.
    """
    likelihood = variant(Panel([model.sample]))
    (centre,) = likelihood([0], theta[None])
    steps = STEP * natural_units(model.sample)
    shifted = np.r_[theta + np.diag(steps), theta - np.diag(steps)]
    points = likelihood([0] * len(shifted), shifted, [centre] * len(shifted))
    above, below = np.split(np.array([point.gradient for point in points]), 2)
    hessian = (above - below) / (2 * steps[:, None])
    return np.sqrt(np.diag(np.linalg.inv((hessian + hessian.T) / 2)))


def as_frame(facts: dict[str, float]) -> pd.DataFrame:
    return pd.DataFrame({"check": list(facts), "value": list(facts.values())})
