# %% [markdown]
# # Does GMM's performance depend on its instruments?
#
# Our GMM standard errors equal PyBLP's on the same instruments, but exceed the printed ones. The
# paper names its instruments only in outline, so here we refit the first data sets with two larger
# sets. This is a check of sensitivity: the study's tables keep the instruments that were chosen
# before any result was seen.

# %% tags=["parameters"]
output = "build/quick"
scale = "quick"

# %%
from pathlib import Path

from replication.publishing.files import write_csv
from replication.seeds import SEEDS
from replication.simulation.sensitivity import vary_instruments

varied = vary_instruments(SEEDS["simulation"], {"full": 100, "quick": 10}[scale])
write_csv(varied, Path(output, "simulation_instruments.csv"), digits=7)

# %% [markdown]
# The share of fits that converged, and the mean standard error of $\alpha$. The
# [simulation report](simulation_exhibits.html) has the whole table.

# %%
alpha = varied[varied["parameter"] == "alpha"]
alpha.groupby("variant", sort=False)[["converged", "std_error"]].mean().round(3)
