# %% [markdown]
# # Automobiles: how much do the draws matter?
#
# Shares are integrals over tastes and income, and standard errors treat their approximation as
# exact. We fit both likelihoods and GMM again on other draws. The published likelihood starts at
# the printed MLE, and the others at BLP's estimates. A fit that fails is kept, and marked.

# %% tags=["parameters"]
output = "build/full"
scale = "full"

# %%
import warnings
from pathlib import Path

import pandas as pd

from blpmle import BLPWarning
from replication.automobile import draws
from replication.automobile.specification import NONLINEAR
from replication.publishing.answers import answer
from replication.publishing.files import write_csv

warnings.simplefilter("ignore", BLPWarning)  # the column `warned` keeps those about the draws

# %% [markdown]
# ## Fresh samples of the paper's kind
#
# Each has 200 households, kept with the probability that they buy a car at BLP's printed
# estimates. The likelihoods also get the mirror image, as in the paper. Here is α on each.

# %%
fresh = draws.by_recipe()
alphas = fresh.query("parameter == 'alpha' and converged")
alphas.pivot(index="replicate", columns="estimator", values="estimate").round(1)

# %% [markdown]
# ## More draws, from our sampler
#
# The likelihoods settle by 1,024 a year, so only GMM goes further.

# %%
ours = draws.growing()
write_csv(pd.concat([fresh, ours]), Path(output, "automobile_draws.csv"))
keys = ["estimator", "draws", "replicate", "converged"]
ours.pivot(index=keys, columns="parameter", values="estimate")[NONLINEAR].round(2)

# %% [markdown]
# ## Why do the σ's vanish?
#
# BLP divide price by income. We divide it by income to a power λ, and fit the correct likelihood.

# %%
powers = draws.by_power()
write_csv(powers, Path(output, "automobile_powers.csv"))
keys = ["power", "converged", "log_likelihood"]
powers.pivot(index=keys, columns="parameter", values="estimate")[NONLINEAR].round(2)

# %%
on_fresh = alphas.query("estimator == 'mle'")["estimate"]
on_most = ours.query("estimator == 'mle' and parameter == 'alpha'").query("draws == draws.max()")
answer(f"""On fresh samples of the paper's kind the correct α is anything from {on_fresh.min():.0f}
to {on_fresh.max():.0f}. On many draws it is {on_most["estimate"].mean():.1f}.""")
