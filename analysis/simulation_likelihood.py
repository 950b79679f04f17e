# %% [markdown]
# # The likelihood's two terms along σₓ
#
# The concentrated log-likelihood is a covariance term, $-\frac{N}{2}\log|\Sigma|$, plus a Jacobian
# term, $-\sum_t \log|J_t|$. We evaluate both, and the second-step GMM loss, on a grid of $\sigma_x$
# with the other parameters at their true values. The paper does not say which data set it draws,
# so we take our first: replication 0 with no covariance.

# %% tags=["parameters"]
output = "build/quick"
scale = "quick"

# %%
from pathlib import Path

from replication.publishing.files import write_csv
from replication.seeds import SEEDS
from replication.simulation.decomposition import decompose

curves = decompose(SEEDS["simulation"], "no_covariance", 0)
write_csv(curves, Path(output, "simulation_likelihood.csv"))

# %% [markdown]
# The value of $\sigma_x$ at which each curve is highest on the grid; the truth is 3. The simulation
# report draws the curves.

# %%
terms = ["log_likelihood", "covariance_term", "jacobian_term"]
curves.set_index("sigma_x").groupby("estimator")[terms].idxmax()
