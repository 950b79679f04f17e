# %% [markdown]
# # Automobiles: what does each assumption buy?
#
# This goes beyond the paper. `Model.fit_all` fits the paper's model five times, from the fewest
# assumptions to the most, on 256 consumers a year from our sampler. Every search starts at BLP's
# estimates, and the standard errors are clustered by car model. A search that fails to converge
# stops this notebook.

# %% tags=["parameters"]
output = "build/full"
scale = "full"

# %%
import warnings
from pathlib import Path

import pandas as pd

from blpmle import BLPWarning
from replication.automobile import assumptions
from replication.publishing.answers import answer
from replication.publishing.files import write_csv

warnings.simplefilter("ignore", BLPWarning)  # the table prints them
fits = assumptions.fit_all(replicate=0)
fits

# %% [markdown]
# ## Other draws
#
# Here is α from the same five fits, on each seed of the draws.

# %%
others = map(assumptions.findings_about_alpha, range(1, assumptions.SEED_COUNT))
findings = pd.concat([assumptions.every_finding(fits), *others])
write_csv(findings, Path(output, "automobile_assumptions.csv"))
alphas = findings.query("quantity == 'alpha'").pivot(index="replicate", columns="fit")["value"]
alphas[list(fits)].round(1)

# %%
first = alphas.loc[0]
answer(f"""With the assumptions, α runs from {first.min():.0f} to {first.max():.0f}. Demand alone
allows anything from {fits.advice.interval.lower:.0f} to {fits.advice.interval.upper:.0f}.""")
