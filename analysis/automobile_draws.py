# %% [markdown]
# # Automobiles: how much do the draws matter?
#
# Shares are integrals over tastes and income, and standard errors treat their approximation as
# exact. We fit both likelihoods again on other draws. The replicated one (`mle_published`) starts
# at the paper's estimates.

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

warnings.simplefilter("ignore", BLPWarning)  # these fits are meant to depend on their draws

# %% [markdown]
# ## Fresh samples of the paper's kind
#
# Each has 200 households, kept with the probability that they buy a car at BLP's printed
# estimates, and their mirror image, as in the paper. The corrected likelihood (`mle`) starts at
# BLP's estimates. Here is α on each sample. A fit that fails is counted, and left out.

# %%
fresh = draws.by_recipe()
alphas = fresh.query("parameter == 'alpha' and converged")
alphas.pivot(index="replicate", columns="estimator", values="estimate").round(1)

# %% [markdown]
# ## Our sampler
#
# Each seed draws 256 consumers a year. The corrected likelihood has the library's default start.

# %%
ours = draws.by_sampler()
write_csv(pd.concat([fresh, ours]), Path(output, "automobile_draws.csv"))
keys = ["estimator", "replicate"]
ours.pivot(index=keys, columns="parameter", values="estimate")[NONLINEAR].round(2)

# %% [markdown]
# ## Why are the σ's near zero?
#
# BLP divide price by income. We divide it by income to a power, and fit the corrected likelihood.

# %%
powers = draws.by_power()
write_csv(powers, Path(output, "automobile_powers.csv"))
keys = ["power", "log_likelihood"]
powers.pivot(index=keys, columns="parameter", values="estimate")[NONLINEAR].round(2)

# %%
on_fresh = alphas.query("estimator == 'mle'")["estimate"]
on_sampler = ours.query("estimator == 'mle' and parameter == 'alpha'")
answer(f"""On fresh samples of the paper's kind the corrected α runs from {on_fresh.min():.0f}
to {on_fresh.max():.0f}. On our sampler's it is {on_sampler["estimate"].mean():.1f}.""")
