# %% [markdown]
# # Wrong assumptions: does the warning save the user?
#
# This goes beyond the paper. We draw markets that depart from the likelihood's assumptions in one
# way each, and some that do not. Each is fitted by the default likelihood and by GMM with optimal
# instruments. The user reports the likelihood unless it warns, and then the call that it gives.
# The check was built on other seeds than these.

# %% tags=["parameters"]
output = "build/full"
scale = "full"

# %%
from pathlib import Path

from replication.panels import departures, study
from replication.publishing.answers import answer
from replication.publishing.files import write_csv
from replication.seeds import SEEDS

seed = SEEDS["departures"]
saved = Path(output, "replications")  # a run that was stopped resumes from here
fits = study.run(departures.estimates, seed, departures.DESIGNS, count=200, saved=saved)
write_csv(fits, Path(output, "panel_departures.csv"), digits=7)

# %% [markdown]
# What the likelihood's warning puts in doubt, as a share of the data sets. `law` is the
# distribution of the shocks, and `weak` means that the instruments are too weak for the test.

# %%
one_row_each = fits.query("estimator == 'mle' and parameter == 'alpha'")
doubts = one_row_each.groupby("economy", sort=False)["doubt"]
doubts.value_counts(normalize=True).unstack(fill_value=0)

# %% [markdown]
# How often the 95% interval holds the truth. The [panel report](panel_exhibits.html) has bias and
# RMSE too.

# %%
groups = fits.query("converged").groupby(["economy", "parameter", "estimator"], sort=False)
coverage = groups["covered"].mean().unstack()
coverage.round(3)

# %%
answer(f"""At worst, the likelihood's intervals cover {coverage["mle"].min():.0%} of the time, and
those of a user who follows its warning {coverage["user"].min():.0%}.""")
