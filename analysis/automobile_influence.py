# %% [markdown]
# # Automobiles: do a few cars set the estimate?
#
# Under log costs every markup must be under its price, so one cheap row can hold α up. Each fit
# measures how far its rows move it. Here is the corrected MLE's measure, in standard errors, for
# the cars that move α most.

# %% tags=["parameters"]
output = "build/full"
scale = "full"

# %%
import warnings
from pathlib import Path

from blpmle import BLPWarning
from replication.automobile import influence
from replication.automobile.specification import model, products, symmetric_draws
from replication.publishing.answers import answer
from replication.publishing.files import write_csv

warnings.simplefilter("ignore", BLPWarning)  # importance weights are not meant to sum to one
fit = model(symmetric_draws()).fit_mle(starts=1, progress=False)
cars = products()[["market_ids", "clustering_ids", "prices"]]
cars = cars.join(fit.influence()[["alpha", "flagged"]])
cars.loc[cars["alpha"].abs().nlargest(5).index].round(2)

# %% [markdown]
# The measure is a first-order guess. We check it by fitting again without those cars, and without
# the cheapest.

# %%
refits = influence.refits(fit)
write_csv(refits, Path(output, "automobile_influence.csv"))
refits.set_index("left_out").round(3)

# %%
answer(f"""Without any of these sets of cars, α stays between {refits["alpha"].min():.1f} and
{refits["alpha"].max():.1f}.""")
