# %% [markdown]
# # Panels: is it the paper's law of the shocks that parts MLE from GMM?
#
# This goes beyond the paper. On the automobile data the correct likelihood gives a far lower
# $\alpha$ than GMM does, and its residuals are neither independent nor normal. We relax one
# assumption at a time: Student's law, persistence by model, and firm and year effects, without and
# with the correction of their bias. Then all together.

# %% tags=["parameters"]
output = "build/full"
scale = "full"

# %%
import warnings
from pathlib import Path

import pandas as pd

from blpmle import BLPWarning
from replication.automobile.specification import symmetric_draws
from replication.panels import automobiles
from replication.publishing.answers import answer
from replication.publishing.files import write_csv

warnings.simplefilter("ignore", BLPWarning)  # the summary below prints those of the last fit
fits = {step: automobiles.fit(step, symmetric_draws()) for step in automobiles.STEPS}
rows = [automobiles.row(step, "symmetric", fit) for step, fit in fits.items()]
pd.DataFrame(rows).set_index("step").drop(columns="draws").round(2)

# %%
fits["all"]

# %% [markdown]
# Do the innovations now look as the law says that they should?

# %%
fits["all"].diagnose(more_draws=False)

# %% [markdown]
# ## Better draws
#
# The paper's 400 importance draws are few. We fit the last model again on three sets of Sobol
# points, each from the estimate above. GMM with the same effects is the yardstick.

# %%
for scramble in range(automobiles.SCRAMBLES):
    fit = automobiles.fit("all", automobiles.better_draws(scramble), fits["all"].estimates)
    rows.append(automobiles.row("all", f"sobol {scramble + 1}", fit))
gmm = automobiles.model(symmetric_draws(), effects=True).fit_gmm(progress=False)
table = pd.DataFrame([*rows, automobiles.row("gmm", "symmetric", gmm)])
write_csv(table, Path(output, "panel_automobiles.csv"))
table.set_index(["step", "draws"]).loc[["all", "gmm"]].round(2)

# %%
first, last = (fits[step].estimates["alpha"] for step in ("paper", "all"))
better = table.loc[table["draws"].str.startswith("sobol"), "alpha"]
answer(f"""With all three features and the correction, α moves from {first:.1f} to {last:.1f}. On
better draws it is {better.min():.1f} to {better.max():.1f}.""")
