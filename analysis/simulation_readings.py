# %% [markdown]
# # Simulations: do other instruments bring GMM to print?
#
# The paper gives its instruments in two sentences, and our GMM is somewhat more precise than its
# own. Here we try two other readings, apart and together, on data sets that the study does not use.
# A reading would replace ours only if it missed none of the twelve printed cells of this scenario,
# and then none in the whole study.

# %% tags=["parameters"]
output = "build/quick"
scale = "quick"

# %%
from pathlib import Path

from replication.publishing.answers import answer
from replication.publishing.files import write_csv
from replication.seeds import SEEDS
from replication.simulation.readings import try_readings

tried = try_readings(SEEDS["readings"], {"full": 250, "quick": 3}[scale])
write_csv(tried, Path(output, "simulation_readings.csv"), digits=7)

# %% [markdown]
# The share of fits that converged, and the mean estimate of $\alpha$, whose truth is 1. The
# [simulation report](simulation_exhibits.html) sets each reading beside the printed cells.

# %%
alpha = tried[tried["parameter"] == "alpha"].groupby("reading", sort=False)
alpha[["converged", "estimate"]].mean().round(3)

# %%
means = alpha["estimate"].mean()
answer(f"""Under these readings, GMM's mean α runs from {means.min():.2f} to {means.max():.2f}. The
simulation report counts the cells that each misses.""")
