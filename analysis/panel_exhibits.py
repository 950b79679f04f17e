# %% [markdown]
# # Beyond the paper: what changes on real panels?
#
# The paper's likelihood takes its shocks to be normal and independent. Ours allows fixed effects,
# with a correction for their bias, persistence and heavy tails. Nothing here enters the ledger.

# %% tags=["parameters"]
output = "build/full"
scale = "full"

# %%
from pathlib import Path

import pandas as pd

from replication.panels import departure_exhibits as departures
from replication.panels import exhibits as panels
from replication.publishing.answers import answer
from replication.publishing.exhibits import Exhibits

fits = pd.read_csv(Path(output, "panel_simulation.csv"))
cars = pd.read_csv(Path(output, "panel_automobiles.csv"))
misspecified = pd.read_csv(Path(output, "panel_departures.csv"))
found = panels.statistics(fits)

exhibits = Exhibits(output, "panel_exhibits")
quoted = panels.numbers(found, cars) | departures.numbers(misspecified)
exhibits.numbers(quoted)
answer(f"""Where it is correctly specified, our likelihood's intervals for α cover
{quoted["panel.coverage.min"]} to {quoted["panel.coverage.max"]}. On the automobiles it moves α from
{quoted["panel.auto.paper.alpha"]} to {quoted["panel.auto.all.alpha"]}.""")

# %% [markdown]
# ## Simulated panels

# %%
exhibits.table("panel_study", panels.study_table(found, fits["replication"].nunique()))

# %% [markdown]
# Where our likelihood is correctly specified, we ask three things of its estimate of $\alpha$.

# %%
panels.targets(found)

# %% [markdown]
# ## When the assumptions are wrong
#
# The user reports the likelihood, unless it warns that GMM disagrees.

# %%
exhibits.table("panel_departures", departures.table(misspecified))

# %% [markdown]
# ## The automobiles, one feature at a time

# %%
exhibits.table("panel_automobiles", panels.automobile_table(cars))
