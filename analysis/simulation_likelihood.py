# %% [markdown]
# # Simulations: does the likelihood need its Jacobian?
#
# The concentrated log-likelihood is a covariance term, $-\frac{N}{2}\log|\Sigma|$, plus a Jacobian
# term, $-\sum_t \log|J_t|$. We evaluate both, and the second-step GMM loss, on a grid of $\sigma_x$
# with the other parameters at their true values. The paper draws one data set, without saying
# which. Where one data set's curves peak is mostly chance, so we take the first few with no
# covariance.

# %% tags=["parameters"]
output = "build/quick"
scale = "quick"

# %%
from pathlib import Path

from replication.publishing.answers import answer
from replication.publishing.files import write_csv
from replication.seeds import SEEDS
from replication.simulation.decomposition import decompose
from replication.simulation.summary import mean_peaks

curves = decompose(SEEDS["simulation"], {"full": 50, "quick": 10}[scale])
write_csv(curves, Path(output, "simulation_likelihood.csv"))

# %% [markdown]
# The value of $\sigma_x$ at which each curve peaks, averaged over the data sets; the truth is 3.
# The [simulation report](simulation_exhibits.html) draws the curves.

# %%
mean_peaks(curves).round(2)

# %%
peaks = mean_peaks(curves).loc["mle"]
answer(f"""With it, the likelihood peaks at σₓ = {peaks["log_likelihood"]:.2f} on average,
and without it at {peaks["covariance_term"]:.2f}. The truth is 3.""")
