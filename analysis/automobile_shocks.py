# %% [markdown]
# # Automobiles: could the shocks explain the gap between the MLE and GMM?
#
# Suppose that `gmm_cg` is the truth. We keep the data's cars and firms, give the cars new shocks,
# solve for Bertrand-Nash prices, and fit the correct likelihood from the true values. The shocks
# are:
#
# - `normal`: independent normal pairs, as the likelihood assumes.
# - `shuffled`: the GMM residuals dealt out at random, so not normal but still independent.
# - `flipped`: each car model's own residuals with a random sign. They are heteroskedastic and
#   persistent like the data's, and have mean zero given the characteristics.
#
# If a kind of shock accounts for the gap, the MLE should fall as far under it as it does on the
# data. A few replications can show a shift of that size, though not a small bias.
#
# The likelihood also assumes a unique equilibrium, so we look for a second one from higher starting
# prices. Since that can depend on the draws, the normal shocks are tried on the original draws as
# well as on the Sobol draws that the other kinds use.

# %% tags=["parameters"]
output = "build/full"
scale = "full"

# %%
import warnings
from pathlib import Path

from blpmle import BLPWarning
from replication.automobile import estimates, shocks
from replication.automobile.specification import model, original_draws
from replication.publishing.answers import answer
from replication.publishing.files import write_csv

warnings.simplefilter("ignore", BLPWarning)  # the tables report what they would
results = shocks.experiment(estimates.gmm_cg(model(original_draws())))
write_csv(results, Path(output, "automobile_shocks.csv"))

print(f"The true α is {results['true_alpha'].iloc[0]:.2f}. Its converged estimates are:")
converged = results[results["converged"]].groupby(["shocks", "rule"], sort=False)
converged["alpha"].agg(["count", "mean", "min", "max"]).round(2)

# %%
answer(f"""With a true α of {results["true_alpha"].iloc[0]:.1f}, no kind of shock takes the estimate
under {converged["alpha"].min().min():.1f}.""")
