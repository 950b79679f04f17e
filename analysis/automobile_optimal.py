# %% [markdown]
# # Automobiles: what do CG's own instruments give?
#
# The paper quotes one GMM column from Conlon and Gortmaker (2020). It rests on optimal instruments,
# which Conlon and Mortimer (2021) publish. That file is an optional input: `data/README.md` gives
# its source and checksum. We take two clustered steps from BLP's estimates, on 10,000 of PyBLP's
# Halton draws a year.

# %% tags=["parameters"]
output = "build/full"
scale = "full"
instruments = "data/optional/blp_product_data_opt.parquet"

# %%
import warnings
from pathlib import Path

from blpmle import BLPWarning
from replication.automobile import optimal
from replication.publishing.answers import answer
from replication.publishing.files import write_csv

warnings.simplefilter("ignore", BLPWarning)  # the column is wanted on these draws, however few
column = optimal.column(Path(instruments))
write_csv(column, Path(output, "automobile_optimal.csv"))
found = column.set_index("parameter")[["estimate", "std_error"]]
found.round(3)

# %%
answer(
    "They were not supplied, so the ledger does not check that column."
    if found.empty
    else "α is {:.2f}, with a standard error of {:.2f}.".format(*found.loc["alpha"])
)
