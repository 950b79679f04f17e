# %% [markdown]
# # Minivans: do we get PyBLP's estimates of Petrin's model?
#
# Petrin (2002) adds ten means from a household survey to BLP's moments. Price sensitivity differs
# by income group, and marginal cost falls with output. We read the data from PyBLP, whose tutorial
# (Conlon and Gortmaker, 2025) reports price coefficients of 3.86, 12.06 and 23.79, a slope of
# −0.069 in log output, and a gain to consumers of \$425.91 million from the minivan in 1984.

# %% tags=["parameters"]
output = "build/quick"
scale = "quick"

# %%
import warnings
from pathlib import Path

import pandas as pd

import blpmle
from replication import minivans
from replication.publishing.answers import answer
from replication.publishing.files import write_csv

warnings.simplefilter("ignore", blpmle.BLPWarning)  # the summaries print them
minivans.survey()

# %% [markdown]
# ## GMM, at the tutorial's settings
#
# The tutorial takes output as exogenous, so we add its log to the instruments, and the fit says so.
# `alpha` is the lowest income group's coefficient, and each `pi` on price is that less another
# group's.

# %%
products = minivans.products()
model = minivans.model(products)
gmm = minivans.tutorial_fit(model)
gmm

# %% [markdown]
# ## The minivan's worth to consumers
#
# We withdraw the minivans of 1984, and solve for prices. The tutorial holds marginal costs where
# they were. By the model's own cost equation, they fall as the other cars sell more, which makes
# up some of the loss. The interval leaves out the error of the draws.

# %%
held = minivans.minivan_surplus(minivans.at_constant_costs(gmm), products)["estimate"]
moving = minivans.minivan_surplus(gmm, products)
table = pd.DataFrame({"costs held": {"estimate": held}, "costs follow output": moving})
table.T.style.format(precision=2, na_rep="")

# %% [markdown]
# ## Maximum likelihood
#
# The likelihood adds the normal density of the survey's means. It uses no instruments, and treats
# output as endogenous. It keeps each $\sigma$ at or above zero.

# %%
mle = model.fit_mle(
    gmm.estimates.to_dict() | gmm.estimates.filter(like="sigma").abs().to_dict(), 1, progress=False
)
tables = {fit.estimator: fit.confidence_intervals().iloc[:, :2] for fit in (gmm, mle)}
both = pd.concat(tables, names=["estimator", "parameter"])
write_csv(both.reset_index(), Path(output, "minivans.csv"))
mle

# %%
low, mid, high = minivans.price_coefficients(gmm)
answer(f"""The price coefficients are {low:.2f}, {mid:.2f} and {high:.2f}, and the minivan is worth
{held:.2f} million dollars, where PyBLP reports 3.86, 12.06, 23.79 and 425.91. The likelihood gives
{mle.estimates["alpha"]:.2f} for the first, and its test against GMM has
p = {mle.agreement["p_value"].min():.1g}.""")
