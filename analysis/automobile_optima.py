# %% [markdown]
# # Automobiles: what do the paper's two errors do, and is the maximum unique?
#
# ## What does each error do?
#
# The original estimates reproduce only when the step for β and γ has the appendix's plus signs and
# −Σ log c is left out. We fit all four combinations, each starting at the original MLE.

# %% tags=["parameters"]
output = "build/full"
scale = "full"

# %%
import warnings
from pathlib import Path

import pandas as pd

from blpmle import BLPWarning
from blpmle.core.likelihood import Likelihood
from replication.automobile import optima
from replication.automobile.specification import model, symmetric_draws
from replication.published import PublishedLikelihood
from replication.publishing.answers import answer
from replication.publishing.files import write_csv

warnings.simplefilter("ignore", BLPWarning)  # the tables report what they would
symmetric = model(symmetric_draws())
variants = optima.by_variant(symmetric)
write_csv(variants, Path(output, "automobile_slips.csv"))
side_by_side = variants.pivot(index="parameter", columns="estimator", values="estimate")
side_by_side.loc[symmetric.parameters].round(3)

# %% [markdown]
# ## Is the maximum unique?
#
# Both likelihoods are searched from the same starts: the four original columns, and scattered
# points that use no published value. Every distinct end is kept, and one that fails the first- or
# second-order conditions is marked as not converged.

# %%
ends = pd.concat([optima.ends(variant, symmetric) for variant in (Likelihood, PublishedLikelihood)])
write_csv(ends, Path(output, "automobile_optima.csv"))
shown = ["log_likelihood", "alpha", "converged", "curvature", "start"]
ends.set_index(["estimator", "rank"])[shown].round(3)

# %%
maxima = ends[ends["converged"]]["estimator"].value_counts()
answer(f"""These starts find {maxima["mle"]} maximum of the corrected likelihood, and
{maxima["mle_published"]} of the replicated one.""")
