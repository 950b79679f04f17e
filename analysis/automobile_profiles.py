# %% [markdown]
# # Automobiles: how strongly does each objective prefer its own α?
#
# We hold α at each value of a grid and optimise everything else, walking outwards from an optimum.
# The replicated likelihood has several maxima, so we walk from the highest one found, and the
# result is a lower bound on its profile. The GMM criterion keeps the weights of `gmm_cg`'s second
# step.

# %% tags=["parameters"]
output = "build/full"
scale = "full"

# %%
import warnings
from functools import partial
from pathlib import Path

import pandas as pd

from blpmle import BLPWarning
from replication.automobile import estimates, rows
from replication.automobile.profiles import profile
from replication.automobile.specification import model, original_draws, symmetric_draws
from replication.published import PublishedLikelihood
from replication.publishing.answers import answer
from replication.publishing.files import write_csv

warnings.simplefilter("ignore", BLPWarning)  # the tables report what they would
symmetric = model(symmetric_draws())
original = model(original_draws())
table = pd.read_csv(Path(output, "automobile.csv"))
ends = pd.read_csv(Path(output, "automobile_optima.csv")).set_index(["estimator", "rank"])

# %%
published = partial(symmetric.fit_mle, likelihood=PublishedLikelihood)
second_step = partial(original.fit_gmm, steps=1, weights=estimates.gmm_cg(original, steps=1))
profiles = pd.concat(
    [
        profile("mle", symmetric.fit_mle, rows.estimates(table, "mle")),
        profile("mle_published", published, ends.loc["mle_published", 1]),
        profile("gmm_cg", second_step, rows.estimates(table, "gmm_cg")),
    ]
)
write_csv(profiles, Path(output, "automobile_profiles.csv"))

# %% [markdown]
# The corrected likelihood is a constant plus three terms: −(N/2) log |Σ|, the Jacobian's, and
# −Σ log c. The report on robustness draws them.

# %%
shown = ["converged", "log_likelihood", "covariance", "jacobian", "log_costs", "objective"]
profiles.round(2).set_index(["estimator", "alpha"])[shown].astype(object).fillna("")

# %%
correct = profiles.query("estimator == 'mle'").set_index("alpha")["log_likelihood"]
answer(f"The corrected likelihood is {correct.max() - correct[45]:.0f} log points lower at α = 45.")
