# %% [markdown]
# # Simulations: do other readings of the design come closer to print?
#
# The paper leaves some choices open: which instruments exactly, how the Laplace shocks are scaled,
# and how many nodes it integrates on. The study follows what the text and its sources say. Here we
# refit its first data sets under each other reading.

# %% tags=["parameters"]
output = "build/quick"
scale = "quick"

# %%
from pathlib import Path

from replication.publishing.answers import answer
from replication.publishing.files import write_csv
from replication.seeds import SEEDS
from replication.simulation.readings import try_readings

tried = try_readings(SEEDS["simulation"], {"full": 200, "quick": 3}[scale])
write_csv(tried, Path(output, "simulation_readings.csv"), digits=7)

# %% [markdown]
# The share of fits that converged, and the mean estimate of $\alpha$, whose truth is 1. The
# [simulation report](simulation_exhibits.html) sets each reading beside the printed cells.

# %%
alpha = tried[tried["parameter"] == "alpha"].groupby(
    ["reading", "scenario", "estimator"], sort=False
)
alpha[["converged", "estimate"]].mean().round(3)

# %%
means = alpha["estimate"].mean().xs("gmm", level="estimator")
answer(f"""Under {tried["reading"].nunique()} other readings, GMM's mean α runs from
{means.min():.2f} to {means.max():.2f}. The simulation report counts the cells that each misses.""")
