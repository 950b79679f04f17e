# %% [markdown]
# # The ledger: what reproduces
#
# Every number in the paper's five result tables, and each of its main claims, beside our value, a
# tolerance and a verdict. The verdicts are computed from this run's result files.
#
# "MLE" here is the *published* likelihood, which has two slips: a sign in the step for the linear
# parameters, and a missing term under log costs. The [paper](paper.html) explains them, and gives
# the correct estimator beside it.

# %% tags=["parameters"]
output = "build/quick"
scale = "quick"

# %%
from pathlib import Path

from replication.ledger import tables
from replication.publishing.exhibits import Exhibits
from replication.publishing.files import write_csv

entries = tables.ledger(Path(output))
write_csv(entries, Path(output, "ledger.csv"))
exhibits = Exhibits(output, "ledger")
exhibits.numbers(tables.numbers(entries))
exhibits.table("ledger_totals", tables.totals_table(entries))

# %% [markdown]
# ## Why entries differ
#
# - **The number of models.** The public file's model ids give slightly more than the paper, which
#   quotes BLP's count. The observations agree.
# - **AGS standard errors.** The printed ones are the clustered errors times the square root of
#   models over observations. See the [automobile report](automobile_tables.html).
# - **The CG column** rests on random draws whose seed is not published, so we can come near it but
#   not equal it.
# - **BLP's column** is quoted by the paper from Berry, Levinsohn and Pakes (1995). Nobody
#   recomputes it here.
# - **Simulations.** The [simulation report](simulation_exhibits.html) lists each cell that we miss,
#   with what we found about it.
#
# ## The main claims

# %%
exhibits.table("claims", tables.claims_table(entries))

# %% [markdown]
# ## Every entry
#
# `ledger.csv` holds the same rows, with the result file that each of our values comes from.

# %%
exhibits.long_table("ledger", tables.ledger_table(entries), "The ledger")
