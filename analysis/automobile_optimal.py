# %% [markdown]
# # Automobiles: GMM with optimal instruments
#
# The paper's CG column is quoted from Conlon and Gortmaker (2020). How near does their recipe come
# to it? We do not have their draws, so equality is not to be expected. Our steps are:
#
# 1. Draw tastes and income from a Halton sequence, scrambled anew for each year.
# 2. Run two-step GMM on the sums-of-characteristics instruments from BLP's estimates, with the
#    weights of both steps clustered by car model. This is `gmm_cg` on the new draws.
# 3. At that estimate, set both shocks to zero, solve for equilibrium prices, and differentiate the
#    shocks in the nonlinear parameters there. Weighted by the shocks' inverse covariance, and
#    joined by both sides' regressors, these derivatives are the new instruments.
# 4. Take one more GMM step, with clustered weights computed at the estimate of step 2.

# %% tags=["parameters"]
output = "build/full"
scale = "full"

# %%
from pathlib import Path

import pandas as pd

from replication.automobile import optimal, parts

first = optimal.first_stage(optimal.halton_model())
final = optimal.gmm_optimal(first)

fits = pd.DataFrame([first.summary(), final.summary()])
part = parts.Part(final.parameters(), fits.tail(1), final.products())
parts.save(part, Path(output, "parts", "automobile_optimal.json"))

# %% [markdown]
# ## Did both searches converge?
#
# `gmm_halton` is the estimate of step 2. A search that fails stops this notebook.

# %%
fits.set_index("estimator").T.dropna()

# %% [markdown]
# ## What do the optimal instruments change?
#
# A σ that ends at zero has no standard error. The report on the GMM table sets the final estimate
# beside the printed column.

# %%
stages = {fit.estimator: fit.parameters().set_index("parameter") for fit in (first, final)}
pd.concat(stages, axis=1).loc[:, (slice(None), ["estimate", "std_error"])].round(3)
