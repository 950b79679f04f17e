# %% [markdown]
# # Cereal: do we get the estimates that others have published?
#
# Nevo's (2000) practice data are the usual first test of a BLP program: demand alone, with product
# effects and demographics. We read them from PyBLP (Conlon and Gortmaker, 2020), whose tutorial
# reports a price coefficient of −62.73 and an objective of 4.56 for one-step GMM.

# %% tags=["parameters"]
output = "build/quick"
scale = "quick"

# %%
import warnings
from pathlib import Path

import pandas as pd
from pyblp import data

import blpmle
from replication.publishing.answers import answer
from replication.publishing.files import write_csv

warnings.simplefilter("ignore", blpmle.BLPWarning)  # the summary prints them
products = pd.read_csv(data.NEVO_PRODUCTS_LOCATION)
model = blpmle.Model(
    products,
    demand="prices",
    absorb="product_ids",
    random="1 + prices + sugar + mushy",
    agents=data.NEVO_AGENTS_LOCATION,
    demographics={
        "1": "income + age",
        "prices": "income + income_squared + child",
        "sugar": "income + age",
        "mushy": "income + age",
    },
)

# %% [markdown]
# The 20 draws of each market are not symmetric, so the sign of a $\sigma$ matters, and the
# published optimum has a negative one. We free the signs, and give no start values.

# %%
signed = {name: (None, None) for name in model.parameters if name.startswith("sigma")}
fit = model.fit_gmm(steps=1, bounds=signed, progress=False)
write_csv(
    fit.confidence_intervals().rename_axis("parameter").reset_index(), Path(output, "cereal.csv")
)
fit

# %% [markdown]
# Costs, markups and counterfactuals need no cost formula. Here the first two firms merge.

# %%
fit.counterfactual(firm_ids={2: 1}).plot()

# %%
answer(f"""The price coefficient is −{fit.estimates["alpha"]:.2f} and the objective
{fit.objective:.2f}, where PyBLP reports −62.73 and 4.56.""")
