# %% [markdown]
# # Automobiles: how much do the draws matter?
#
# Shares are integrals over tastes and income, and the standard errors treat their approximation as
# exact. We fit each likelihood again on the original draws, on the symmetric ones, and on several
# independent scramblings of a longer Sobol sequence. Each search starts at that likelihood's
# estimate on the symmetric draws, so it finds a nearby maximum, not necessarily the highest.

# %% tags=["parameters"]
output = "build/full"
scale = "full"

# %%
from pathlib import Path

import pandas as pd

from blpmle.core.likelihood import Likelihood
from replication.automobile import draws, parts, stored
from replication.automobile.specification import specification, symmetric_draws
from replication.published import PublishedLikelihood
from replication.publishing.files import write_csv

model = specification(symmetric_draws())
parameters = parts.load(Path(output, "parts", "automobile_main.json")).parameters
refits = pd.concat(
    draws.refits(variant, stored.theta(parameters, variant.name, model))
    for variant in (Likelihood, PublishedLikelihood)
)
write_csv(refits, Path(output, "automobile_draws.csv"))

# %% [markdown]
# The Sobol rows differ in their scrambling alone, so their spread is simulation error.

# %%
keys = ["estimator", "rule", "replicate", "draws", "converged"]
refits.pivot(index=keys, columns="parameter", values="estimate")[model.nonlinear_names].round(3)
