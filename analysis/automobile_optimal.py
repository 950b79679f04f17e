# %% [markdown]
# # Automobiles: how firm is the CG column?
#
# The paper quotes this column from Conlon and Gortmaker (2020). It rests on random draws, and on
# the first stage at which the optimal instruments are built. We have neither. So we rebuild it on
# several scramblings of the Halton sequence, each from five first stages, with a tenth of the
# draws to save time.

# %% tags=["parameters"]
output = "build/full"
scale = "full"

# %%
import warnings
from pathlib import Path

from blpmle import BLPWarning
from replication.automobile import optimal
from replication.automobile.exhibits.labels import STAGES
from replication.automobile.specification import model, original_draws, printed
from replication.publishing.answers import answer
from replication.publishing.files import write_csv

warnings.simplefilter("ignore", BLPWarning)  # the tables report what they would
ags = model(original_draws()).fit_gmm(
    printed("blp_1995"), starts=1, initial_update=True, centre_clusters=True, progress=False
)
rebuilds = optimal.rebuilds(ags)
write_csv(rebuilds, Path(output, "automobile_rebuilds.csv"))

# %% [markdown]
# Here is α in the fits that converged. The [report on robustness](automobile_robustness.html) sets
# every number's spread beside its distance to print.

# %%
alphas = rebuilds.query("converged and parameter == 'alpha'").groupby("first_stage", sort=False)
alphas["estimate"].agg(["count", "mean", "std", "min", "max"]).rename(STAGES).round(2)

# %%
answer(f"""Over {alphas.size().sum()} rebuilds, α runs from {alphas["estimate"].min().min():.1f} to
{alphas["estimate"].max().max():.1f}.""")
