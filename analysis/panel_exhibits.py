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

fits, tests, cars, wrong = (
    pd.read_csv(Path(output, f"panel_{name}.csv"))
    for name in ("simulation", "conduct", "automobiles", "departures")
)
found, exhibits = panels.statistics(fits), Exhibits(output, "panel_exhibits")
exhibits.numbers(n := panels.numbers(found, tests, cars) | departures.numbers(wrong))
answer(f"""Where its law is right, our likelihood's intervals for α cover
{n["panel.coverage.min"]} to {n["panel.coverage.max"]}. On the automobiles it moves α from
{n["panel.auto.paper.alpha"]} to {n["panel.auto.all.alpha"]}.""")

# %% [markdown]
# ## Simulated panels

# %%
exhibits.table("panel_study", panels.study_table(found, fits["replication"].nunique()))

# %% [markdown]
# We set three aims for $\alpha$ before running the study.

# %%
panels.targets(found)

# %% [markdown]
# Our other nonlinear parameters, and those of the law. A $\sigma$ near zero has an interval from
# its square. The mean of `df` says little, since it is a million whenever a data set's tails look
# normal.

# %%
others = found.xs("ours", level="estimator").drop("alpha", level="parameter")
others[["bias", "rmse", "coverage"]].round(3)

# %% [markdown]
# ## Vuong's test of conduct

# %%
exhibits.table("panel_conduct", panels.conduct_table(tests))

# %% [markdown]
# ## When the assumptions are wrong
#
# The user reports the likelihood, unless it warns that GMM disagrees. We aimed for 90% coverage in
# each design, and for under 1.1 times the likelihood's RMSE where it is right.

# %%
exhibits.table("panel_departures", departures.table(wrong))

# %% [markdown]
# ## The automobiles, one feature at a time

# %%
exhibits.table("panel_automobiles", panels.automobile_table(cars))
