# %% [markdown]
# # Simulations: does maximum likelihood beat GMM, as claimed?
#
# Four estimators fit the same data sets. **GMM** and the **replicated MLE** are the paper's two
# columns, and stand beside its **original** numbers. The **corrected MLE** fixes two errors in the
# paper's likelihood. **Optimal GMM** takes one more step with feasible optimal instruments, which
# the paper does not try. The last scenario, in which log costs are both true and assumed, is ours.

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
comparison = summary.comparison(estimates)
counts = summary.counts(estimates)

exhibits = Exhibits(output, "simulation_exhibits")
quoted = tables.numbers(comparison, counts) | misses.numbers(comparison)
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
# The replicated likelihood's errors can also fail to exist inside the parameter space: its linear
# parameters are not at a maximum, so its Hessian need not be definite.

# %%
tables.counts_table(counts)

# %% [markdown]
# ## The original cells that we miss
#
# Each of these cells is more than three of our Monte Carlo standard errors, plus rounding, from
# ours. The last column says whether it still is when the paper's own Monte Carlo error counts too.
# A quick run has too few replications to judge any cell.

# %%
misses.misses_table(comparison)

# %% [markdown]
# ## The estimates (the paper's Figure 1)
#
# The vertical line is the truth. The outer bins also hold the half percent of values beyond them.

# %%
exhibits.figure("estimates", figures.estimate_histograms(estimates))

# %% [markdown]
# Under log costs, the two likelihoods give different estimates.

# %%
scenarios = ("supply_misspecified", "log_costs")
picture(figures.estimate_histograms(estimates, scenarios))

# %% [markdown]
# ## Own-price elasticities (the paper's Figure 2)
#
# For each replication, the mean over products of the error in the own-price elasticity, and of its
# absolute value.

# %%
exhibits.figure("elasticity_errors", figures.elasticity_histograms(fits))

# %% [markdown]
# ## The likelihood's two terms (the paper's Figure 3)
#
# Averaged over the first data sets, with $\alpha$ and $\sigma_p$ at their true values.

# %%
exhibits.numbers(tables.likelihood_numbers(curves))
exhibits.figure("likelihood_terms", figures.likelihood_terms(curves))
