# %% [markdown]
# # Automobiles: does the distribution of the shocks matter?
#
# This goes beyond the paper. The automobile residuals are neither independent nor normal. We let
# them persist within a car model, and then also have firm and year effects and heavy
# tails. Price is marginal cost plus λ times the Bertrand markup, and we fit λ = 1, which is the
# paper's model, and λ = 0. Each fit is by the corrected likelihood, on 256 consumers a year from
# our sampler. A search that fails to converge stops this notebook.

# %% tags=["parameters"]
output = "build/full"
scale = "full"

# %%
import warnings
from pathlib import Path

import pandas as pd

from blpmle import BLPWarning
from replication.panels import automobiles
from replication.publishing.answers import answer
from replication.publishing.files import write_csv

warnings.simplefilter("ignore", BLPWarning)  # the summaries print them
fits = {markup_scale: automobiles.fits(markup_scale) for markup_scale in (1, 0)}
summaries = {
    (markup_scale, step): automobiles.summary(fit)
    for markup_scale, steps in fits.items()
    for step, fit in steps.items()
}
table = pd.DataFrame(summaries).T.rename_axis(["markup_scale", "step"])
write_csv(table, Path(output, "panel_automobiles.csv"))
table.round(2)

# %% [markdown]
# Here is the richest fit with Bertrand pricing. Do its innovations look as its likelihood assumes?

# %%
fits[1]["all"]

# %%
fits[1]["all"].diagnose(more_draws=False)

# %%
alphas = table["alpha"]
answer(f"""Under Bertrand pricing, α runs from {alphas[1].min():.0f} to {alphas[1].max():.0f} with
the distribution. Without markups it runs from {alphas[0].min():.0f} to {alphas[0].max():.0f}.""")
