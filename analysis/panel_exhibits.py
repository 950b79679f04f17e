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

fits, cars, wrong = (
    pd.read_csv(Path(output, f"panel_{name}.csv"))
    for name in ("simulation", "automobiles", "departures")
)
found, exhibits = panels.statistics(fits), Exhibits(output, "panel_exhibits")
exhibits.numbers(n := panels.numbers(found, cars) | departures.numbers(wrong))
answer(f"""Where its law is right, our likelihood's intervals for α cover
{n["panel.coverage.min"]} to {n["panel.coverage.max"]}. On the automobiles it moves α from
{n["panel.auto.paper.alpha"]} to {n["panel.auto.all.alpha"]}.""")

# %% [markdown]
# ## Simulated panels

# %%
exhibits.table("panel_study", panels.study_table(found, fits["replication"].nunique()))

# %% [markdown]
# Where our law is right, we ask three things of $\alpha$.

# %%
panels.targets(found)

# %% [markdown]
# ## When the assumptions are wrong
#
# The user reports the likelihood, unless it warns that GMM disagrees.

# %%
exhibits.table("panel_departures", departures.table(wrong))

# %% [markdown]
# ## The automobiles, one feature at a time

# %%
exhibits.table("panel_automobiles", panels.automobile_table(cars))
