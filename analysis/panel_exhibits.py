# %% [markdown]
# # Beyond the paper: what do its assumptions buy, and what if they fail?
#
# The paper's likelihood assumes Bertrand pricing, and shocks that are normal and independent. This
# report drops those assumptions, on the automobiles and in simulations. Nothing here enters the
# ledger. It reads result files and estimates nothing.

# %% tags=["parameters"]
output = "build/full"
scale = "full"

# %%
from pathlib import Path

import pandas as pd

from replication.automobile.exhibits import assumptions
from replication.panels import departure_exhibits as departures
from replication.panels import exhibits as panels
from replication.publishing.answers import answer
from replication.publishing.exhibits import Exhibits

findings = pd.read_csv(Path(output, "automobile_assumptions.csv"))
cars = pd.read_csv(Path(output, "panel_automobiles.csv"))
misspecified = pd.read_csv(Path(output, "panel_departures.csv"))
control = pd.read_csv(Path(output, "panel_control.csv"))
fits = pd.read_csv(Path(output, "panel_simulation.csv"))
found = panels.statistics(fits)

exhibits = Exhibits(output, "panel_exhibits")
n = assumptions.numbers(findings) | panels.numbers(found, cars)
n |= departures.numbers(misspecified, control)
exhibits.numbers(n)
answer(f"""On the automobiles, the likelihood gives α = {n["assumed.mle.alpha"]} with Bertrand
markups and {n["assumed.no_markups.alpha"]} without. Demand alone allows anything from
{n["assumed.demand.lower"]} to {n["assumed.demand.upper"]}.""")

# %% [markdown]
# ## The automobiles, from the fewest assumptions to the most
#
# Price is marginal cost plus λ times the Bertrand markup.

# %%
exhibits.table("assumptions", assumptions.table(findings))

# %% [markdown]
# ## The automobiles, under other distributions of the shocks

# %%
exhibits.table("panel_automobiles", panels.automobile_table(cars))

# %% [markdown]
# ## Simulations in which the assumptions are wrong

# %%
exhibits.table("panel_departures", departures.table(misspecified))

# %% [markdown]
# ## Simulated panels

# %%
exhibits.table("panel_study", panels.study_table(found, fits["replication"].nunique()))
