# %% [markdown]
# # Automobiles: how much do the draws matter?
#
# Shares are integrals over tastes and income, and the standard errors treat their approximation as
# exact. We fit each likelihood again on the original draws, on the symmetric ones, and on several
# independent scramblings of a longer Sobol sequence. Each search starts at that likelihood's
# estimate on the symmetric draws, so it finds a nearby maximum, not necessarily the highest.

# %% tags=["parameters"]
output = "build/full"
scale = "full"

# %%
import warnings
from pathlib import Path

import pandas as pd

from blpmle import BLPWarning
from blpmle.core.likelihood import Likelihood
from replication.automobile import draws, rows
from replication.automobile.specification import NONLINEAR
from replication.published import PublishedLikelihood
from replication.publishing.answers import answer
from replication.publishing.files import write_csv

warnings.simplefilter("ignore", BLPWarning)  # the tables report what they would
table = pd.read_csv(Path(output, "automobile.csv"))
refits = pd.concat(
    draws.refits(variant, rows.estimates(table, variant.name))
    for variant in (Likelihood, PublishedLikelihood)
)
write_csv(refits, Path(output, "automobile_draws.csv"))

# %% [markdown]
# The Sobol rows differ in their scrambling alone, so their spread is simulation error.

# %%
keys = ["estimator", "rule", "replicate", "draws", "converged"]
refits.pivot(index=keys, columns="parameter", values="estimate")[NONLINEAR].round(3)

# %%
alpha = (
    refits.query("estimator == 'mle' and parameter == 'alpha'").groupby("rule")["estimate"].mean()
)
answer(f"""The correct α is {alpha["symmetric"]:.1f} on the paper's draws, and
{alpha["sobol"]:.1f} on Sobol's.""")
