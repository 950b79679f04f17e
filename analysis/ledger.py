# %% [markdown]
# # The ledger: what reproduces?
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

from IPython.display import HTML

from replication.ledger import tables
from replication.ledger.listing import listing
from replication.publishing.answers import answer
from replication.publishing.exhibits import Exhibits
from replication.publishing.files import write_csv

entries = tables.ledger(Path(output))
write_csv(entries, Path(output, "ledger.csv"))
exhibits = Exhibits(output, "ledger")
exhibits.numbers(n := tables.numbers(entries))
answer(f"""Of {n["ledger.all"]} entries, {n["ledger.all.reproduced"]} reproduce and
{n["ledger.all.explained"]} differ for a reason that we can compute. For
{n["ledger.all.differs"]} we know no cause.""")

# %%
exhibits.table("ledger_totals", tables.totals_table(entries))

# %% [markdown]
# ## Why entries differ
#
# An entry is *explained* only if its evidence passes a rule. It never counts as reproduced.
#
# - **AGS's standard errors:** ours times √(models / rows) is within the tolerance of print.
# - **The CG column:** print lies within the range of our rebuilds over draws and first stages.
# - **Monte Carlo error:** the gap is within three standard errors of a difference between two
#   studies, ours and the paper's.
# - **Runaway fits:** without the few whose α is over ten times the truth, the entry reproduces.
#   They stay in our value.
# - **Another reading:** it brings the cell within the tolerance, and misses fewer of the scenario's
#   cells than ours does.
# - **A claim:** the paper's own table fails the rule, and is within a tenth of our value.
#
# BLP's column is quoted by the paper from Berry, Levinsohn and Pakes (1995), and is not recomputed.

# %%
exhibits.table("reasons", tables.reasons_table(entries))

# %% [markdown]
# ## The main claims

# %%
exhibits.table("claims", tables.claims_table(entries))

# %% [markdown]
# ## Every entry
#
# Each leads to its report. [ledger.csv](ledger.csv) holds the same rows.

# %%
exhibits.long_table("ledger", tables.ledger_table(entries), "The ledger")
HTML(listing(entries))
