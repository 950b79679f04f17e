# %% [markdown]
# # Automobiles: profiles in α
#
# How strongly does each objective prefer its own α? We hold α at each value of a grid and optimise
# everything else, walking outwards from an optimum. The published likelihood has several maxima, so
# we walk from the highest one found, and the result is a lower bound on its profile. The GMM
# criterion keeps the weights of `gmm_cg`'s second step.

# %% tags=["parameters"]
output = "build/full"
scale = "full"

# %%
from pathlib import Path

import numpy as np
import pandas as pd

from blpmle.core.likelihood import Likelihood
from blpmle.core.layout.panel import Panel
from replication.automobile import estimates, parts, stored
from replication.automobile.profiles import profile
from replication.automobile.specification import original_draws, specification, symmetric_draws
from replication.published import PublishedLikelihood
from replication.publishing.files import write_csv

model = specification(symmetric_draws())
panel, names = Panel([model.sample]), model.nonlinear_names
parameters = parts.load(Path(output, "parts", "automobile_main.json")).parameters
ends = pd.read_csv(Path(output, "automobile_optima.csv")).set_index(["estimator", "rank"])
highest = np.array(ends.loc[("mle_published", 1), names], dtype=float)
gmm = estimates.gmm_cg(specification(original_draws()))

# %%
profiles = pd.concat(
    [
        profile("mle", Likelihood(panel), names, stored.theta(parameters, "mle", model)),
        profile("mle_published", PublishedLikelihood(panel), names, highest),
        profile("gmm_cg", gmm.objective, names, gmm.estimate.best.point.theta),
    ]
)
write_csv(profiles, Path(output, "automobile_profiles.csv"))

# %% [markdown]
# A likelihood is a constant plus three parts: −(N/2) log |Σ|, the Jacobian's, and −Σ log c. The
# report on robustness draws them.

# %%
shown = ["converged", "log_likelihood", "covariance", "jacobian", "log_costs", "objective"]
profiles.round(2).set_index(["estimator", "alpha"])[shown].astype(object).fillna("")
