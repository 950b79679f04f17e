# %% [markdown]
# # Automobiles: the estimates
#
# What do the estimators give on the data of Berry, Levinsohn and Pakes (1995)? Both likelihoods
# use the original importance draws together with a copy in which the taste for air conditioning is
# negated. GMM uses the original draws alone. A search that fails to converge stops this notebook.

# %% tags=["parameters"]
output = "build/quick"
scale = "quick"

# %%
from pathlib import Path

import pandas as pd

from replication.automobile import estimates, parts
from replication.automobile.fits import describe
from replication.automobile.optimal import halton_model
from replication.automobile.specification import original_draws, specification, symmetric_draws
from replication.publishing.files import write_csv

original, symmetric = specification(original_draws()), specification(symmetric_draws())

# %% [markdown]
# ## The correct likelihood
#
# The search starts at BLP's estimates, and at scattered points that use no published value. Each
# row is one distinct end, with the starts that led to it. At a maximum the gradient is zero and
# the curvature, the least eigenvalue of the Hessian of −ℓ, is positive. Both are measured in units
# that move utilities by about one.

# %%
mle = estimates.mle(symmetric)
ends = [describe(mle.objective, end, mle.starts) for end in mle.estimate.optima]
pd.DataFrame(ends).dropna(axis=1, how="all")

# %% [markdown]
# ## The published likelihood
#
# This variant has the appendix's plus signs in the step for β and γ, and leaves out −Σ log c. It
# has several local maxima, so **the search starts at the printed estimates**. That asks whether the
# printed point is one of them, not whether it is the highest.

# %%
published = estimates.mle_published(symmetric)
pd.Series(published.summary()).dropna().to_frame("value")

# %% [markdown]
# A footnote of the paper explains the mirrored draws: without them, σ for air conditioning is
# estimated at zero. Here is the same search on the original draws.

# %%
footnote = estimates.mle_published(original)
footnote.parameters().set_index("parameter").loc[original.nonlinear_names, ["estimate"]].T.round(3)

# %% [markdown]
# ## GMM
#
# Both versions start at BLP's estimates and cluster by car model. `gmm_ags` centres the moments
# after summing them within models, and `gmm_cg` before, as PyBLP does.

# %%
fits = [mle, published, estimates.gmm_ags(original), estimates.gmm_cg(original)]
parameters = pd.concat([fit.parameters() for fit in fits])
side_by_side = parameters.pivot(index="parameter", columns="estimator", values="estimate")
side_by_side.loc[original.names].round(3)

# %% [markdown]
# ## Elasticities at the printed parameters
#
# The paper's scatter compares the MLE with three GMM columns. We invert the shares at each column's
# printed α and σ: on the original draws for BLP and AGS, and on our Halton draws for CG.

# %%
printed = [
    estimates.at_printed(original, "blp_1995"),
    estimates.at_printed(original, "gmm_ags"),
    estimates.at_printed(halton_model(), "gmm_optimal"),
]
products = pd.concat([*(fit.products() for fit in fits), *printed])
products.groupby("estimator", sort=False)[["own_elasticity", "markup"]].mean().round(3)

# %%
part = parts.Part(parameters, pd.DataFrame([fit.summary() for fit in fits]), products)
parts.save(part, Path(output, "parts", "automobile_main.json"))
write_csv(footnote.parameters(), Path(output, "automobile_footnote.csv"))
