# %% [markdown]
# # Simulations: does maximum likelihood beat GMM, as printed?
#
# Four estimators fit the same data sets. **GMM** and the **published MLE** are the paper's two
# columns. The **correct MLE** fixes the published likelihood's two errors. **Optimal GMM** takes
# one more step with feasible optimal instruments, which the paper does not try. The last scenario,
# in which log costs are both true and assumed, is ours.

# %% tags=["parameters"]
output = "build/quick"
scale = "quick"

# %%
from pathlib import Path

import pandas as pd

from replication.publishing.answers import answer
from replication.publishing.exhibits import Exhibits, picture
from replication.simulation import figures, misses, summary, tables

estimates = pd.read_csv(Path(output, "simulation.csv"))
fits = pd.read_csv(Path(output, "simulation_fits.csv"))
curves = pd.read_csv(Path(output, "simulation_likelihood.csv"))
readings = pd.read_csv(Path(output, "simulation_readings.csv"))
comparison = summary.comparison(estimates)
counts = summary.counts(estimates)

exhibits = Exhibits(output, "simulation_exhibits")
quoted = tables.numbers(comparison, counts, fits) | misses.numbers(comparison, readings)
exhibits.numbers(quoted)
answer(
    f"""With a correct model, α's RMSE is {quoted["sim.rmse.no_covariance.mle.alpha"]} by maximum
    likelihood and {quoted["sim.rmse.no_covariance.gmm.alpha"]} by GMM."""
    if comparison["judged"].any()
    else f"With {quoted['sim.replications']} replications a scenario, it is too early to say."
)

# %% [markdown]
# ## The price coefficient

# %%
exhibits.table("alpha", tables.alpha_table(comparison))

# %% [markdown]
# ## Root mean squared error

# %%
exhibits.table("rmse", tables.statistic_table(comparison, "rmse"))

# %% [markdown]
# ## Mean bias

# %%
exhibits.table("bias", tables.statistic_table(comparison, "bias"))

# %% [markdown]
# ## Mean standard error

# %%
exhibits.table("mean_std_error", tables.statistic_table(comparison, "mean_std_error"))

# %% [markdown]
# ## Coverage of 95% intervals

# %%
exhibits.table("coverage", tables.statistic_table(comparison, "coverage"))

# %% [markdown]
# ## Failed fits, boundary estimates and unusable standard errors
#
# A likelihood's $\sigma$ at zero keeps the standard error from the Hessian. GMM has none there.
# The published likelihood's errors can also fail to exist inside the parameter space: its linear
# parameters are not at a maximum, so its Hessian need not be definite.

# %%
tables.counts_table(counts)

# %% [markdown]
# ## The printed cells that we miss
#
# Each cell that is more than three Monte Carlo standard errors, plus rounding, from ours. Those
# errors leave out the fits whose α is over ten times the truth, which would let anything match. A
# quick run has too few replications to judge any cell.

# %%
misses.misses_table(comparison)

# %% [markdown]
# Most are GMM's. Here is how other readings of its instruments fare:

# %%
exhibits.table("readings", misses.readings_table(comparison, readings))

# %% [markdown]
# ## The estimates
#
# The vertical line is the truth. The outer bins also hold the half percent of values beyond them.

# %%
picture(figures.estimate_histograms(estimates))

# %% [markdown]
# Under log costs, the two likelihoods give different estimates.

# %%
scenarios = ("supply_misspecified", "log_costs")
picture(figures.estimate_histograms(estimates, scenarios))

# %% [markdown]
# ## Own-price elasticities
#
# For each replication, the mean over products of the error in the own-price elasticity, and of its
# absolute value.

# %%
picture(figures.elasticity_histograms(fits))

# %% [markdown]
# ## The likelihood's two terms
#
# Averaged over the first data sets, with $\alpha$ and $\sigma_p$ at their true values.

# %%
exhibits.numbers(tables.likelihood_numbers(curves))
picture(figures.likelihood_terms(curves))
