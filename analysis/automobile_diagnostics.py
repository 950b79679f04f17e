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
import warnings
from pathlib import Path

import pandas as pd

from blpmle import BLPWarning
from replication.automobile import diagnostics, estimates
from replication.automobile.specification import model, original_draws
from replication.publishing.answers import answer
from replication.publishing.files import write_csv

warnings.simplefilter("ignore", BLPWarning)  # the tables report what they would
products = pd.read_csv(Path(output, "automobile_products.csv"))
products = products[~products["estimator"].str.endswith("_converged")]

# %% [markdown]
# ## The residuals
#
# `heteroskedasticity` is the R² of the squared residual on that equation's regressors, and
# `instruments` the R² of the residual on its instruments. Each has a Wald test, clustered by car
# model, that takes the estimated parameters as given.

# %%
residuals = diagnostics.residual_tests(products)
table = residuals.pivot(index=["shock", "statistic"], columns="estimator")
table[["value", "p_value"]].astype(float).round(3)

# %% [markdown]
# ## The moments
#
# Here is the criterion of `gmm_cg`'s second step, at each estimator's residuals. At its own, it is
# Hansen's test of the overidentifying restrictions.

# %%
first_step = estimates.gmm_cg(model(original_draws()), steps=1)
moments = diagnostics.moment_tests(first_step.residuals(), products)
write_csv(pd.concat([residuals, moments]), Path(output, "automobile_diagnostics.csv"))
moments.set_index("estimator")[["value", "degrees", "p_value"]].round(3).astype(object).fillna("")

# %%
rejected = residuals.query("estimator == 'mle'")["p_value"] < 0.01
hansen = moments.dropna().iloc[0]
answer(f"""At the corrected MLE, {rejected.sum()} of {len(rejected)} tests reject at 1%. GMM's J is
{hansen["value"]:.0f}, on {hansen["degrees"]:.0f} degrees of freedom.""")
