# %% [markdown]
# # The ledger: what reproduces?
#
# Every *original* number in the paper's five result tables stands here beside our *replicated* one,
# a tolerance and a verdict. The verdicts are computed from this run's result files.
#
# The replicated likelihood has the original's two errors: a sign in the step for the linear
# parameters, and a missing term under log costs. Our [paper](paper.html) explains them, and gives
# the *corrected* estimator beside it.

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
answer(f"""We reproduce {n["ledger.all.reproduced"]} of {n["ledger.all"]} entries, and can explain
another {n["ledger.all.explained"]}. For {n["ledger.all.differs"]} we cannot.
{n["ledger.cg"]}""")

# %%
exhibits.table("ledger_totals", tables.totals_table(entries))

# %% [markdown]
# ## The rules
#
# A number is *reproduced* if ours is within the tolerance, and zero is not. If zero would have
# passed too, the check is *uninformative*. An automobile estimate may be 0.002 from print, and its
# standard error 0.01. A simulated cell may be three of our Monte Carlo errors away, plus rounding.
#
# An entry is *explained* only if a computation turns our number into one that reproduces. That is
# so of AGS's standard errors, once ours are multiplied by √(models / rows).
#
# Anything else *differs*, however near it is. The column that the paper quotes from BLP is *only
# transcribed*. We rebuild the CG column from another paper's instruments, so it is counted
# separately. It is *not checked* unless `CG_INSTRUMENTS` names them, as `data/README.md` explains.

# %%
tables.reasons_table(entries)

# %% [markdown]
# ## The main claims

# %%
exhibits.table("claims", tables.claims_table(Path(output)))

# %% [markdown]
# ## Every entry
#
# Each leads to its report. [ledger.csv](ledger.csv) holds the same rows.

# %%
HTML(listing(entries))
