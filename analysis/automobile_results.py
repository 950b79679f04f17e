# %% [markdown]
# # Automobiles: the result files
#
# The estimates are computed in two notebooks, because GMM with optimal instruments is slow and a
# quick run leaves it out. This one joins them into `automobile.csv`, `automobile_fits.csv` and
# `automobile_products.csv`.

# %% tags=["parameters"]
output = "build/quick"
scale = "quick"

# %%
from pathlib import Path

from replication.automobile import parts
from replication.publishing.files import write_csv

names = ["automobile_main", "automobile_optimal"] if scale == "full" else ["automobile_main"]
results = parts.merged([parts.load(Path(output, "parts", f"{name}.json")) for name in names])
write_csv(results.parameters, Path(output, "automobile.csv"))
write_csv(results.fits, Path(output, "automobile_fits.csv"))
write_csv(results.products, Path(output, "automobile_products.csv"), digits=6)

# %% [markdown]
# ## Is each estimate an optimum?
#
# At one, the gradient is zero and the curvature is positive. `start` lists the starts that led
# there, and a markup is (p − c) / p.

# %%
results.fits.set_index("estimator").T.fillna("")
