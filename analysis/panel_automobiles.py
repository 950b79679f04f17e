# %% [markdown]
# # Panels: do the paper's assumptions on the shocks separate MLE from GMM?
#
# This goes beyond the paper. On the automobile data the correct likelihood gives a far lower
# $\alpha$ than GMM does, and its residuals are neither independent nor normal. We relax one
# assumption at a time: Student's t distribution, persistence by model, a variance that depends on
# the characteristics, and firm and year effects, without and with the correction of their bias.
# Then we combine all of them but the variance. Each is fitted on 512 households a year from our
# sampler, and the last on 1,024, from the library's central start.

# %% tags=["parameters"]
output = "build/full"
scale = "full"

# %%
import warnings
from pathlib import Path

import pandas as pd

from blpmle import BLPWarning
from replication.checking import fewer_checks
from replication.panels import automobiles
from replication.publishing.answers import answer
from replication.publishing.files import write_csv

warnings.simplefilter("ignore", BLPWarning)  # the summaries print them
fits = automobiles.fits("converged", starts=1)
fits["paper"]

# %% [markdown]
# That is the default likelihood. Its check against GMM points to optimal instruments built from it,
# on both sides' moments or on demand's alone. We take both, from the first fit and from the last.

# %%
for first in ("paper", "all"):
    fits[f"{first}_gmm"] = automobiles.by_gmm(fits[first], supply=True)
    fits[f"{first}_demand"] = automobiles.by_gmm(fits[first], supply=False)
rows = [automobiles.full_row(step, "converged", fit) for step, fit in fits.items()]
pd.DataFrame(rows).set_index("step").drop(columns="draws").round(2)

# %%
fits["paper_gmm"]

# %%
fits["all"]

# %% [markdown]
# Do the innovations now look as the likelihood assumes?

# %%
fits["all"].diagnose(more_draws=False)

# %% [markdown]
# ## On the paper's draws
#
# Here is α from the same likelihoods on the 400 symmetric draws, beside the above. On these a
# likelihood can have several maxima, so there are three starts.

# %%
with fewer_checks():
    on_paper_draws = automobiles.fits("symmetric", starts=3)
rows += [automobiles.estimates_row(step, "symmetric", fit) for step, fit in on_paper_draws.items()]
table = pd.DataFrame(rows)
write_csv(table, Path(output, "panel_automobiles.csv"))
table.pivot(index="step", columns="draws", values="alpha").loc[list(on_paper_draws)].round(1)

# %%
first = fits["paper"].estimates["alpha"]
last = fits["all"].estimates["alpha"]
answer(f"With effects, persistence and heavy tails, α moves from {first:.1f} to {last:.1f}.")
