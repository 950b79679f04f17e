# %% [markdown]
# # Automobiles: which assumptions do the data reject?
#
# The likelihood assumes that the demand and cost shocks are normal, of constant variance, and
# independent of each other car's and of all characteristics. GMM assumes only that they are
# uncorrelated with its instruments.

# %% tags=["parameters"]
output = "build/full"
scale = "full"

# %%
from pathlib import Path

import pandas as pd

from replication.automobile import diagnostics, estimates, parts
from replication.automobile.specification import original_draws, specification
from replication.publishing.files import write_csv

model = specification(original_draws())
products = parts.load(Path(output, "parts", "automobile_main.json")).products

# %% [markdown]
# ## The residuals
#
# `heteroskedasticity` is the R² of the squared residual on that equation's regressors, and
# `instruments` the R² of the residual on its instruments. Each has a Wald test, clustered by car
# model, that takes the estimated parameters as given.

# %%
residuals = diagnostics.residual_tests(model, products)
table = residuals.pivot(index=["shock", "statistic"], columns="estimator")
table[["value", "p_value"]].astype(float).round(3)

# %% [markdown]
# ## The moments
#
# Here is the criterion of `gmm_cg`'s second step, at each estimator's residuals. At its own, it is
# Hansen's test of the overidentifying restrictions.

# %%
moments = diagnostics.moment_tests(estimates.gmm_cg(model), products)
write_csv(pd.concat([residuals, moments]), Path(output, "automobile_diagnostics.csv"))
moments.set_index("estimator")[["value", "degrees", "p_value"]].round(3).astype(object).fillna("")
