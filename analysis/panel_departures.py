# %% [markdown]
# # Wrong assumptions: which interval still covers?
#
# This goes beyond the paper. We draw markets that depart from the likelihood's assumptions in one
# way each, and some that do not. Each data set is fitted by the default likelihood, and by GMM on
# demand alone with its robust interval. Neither was built on these seeds.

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
fits = study.run(departures.estimates, seed, departures.ECONOMIES, count=100, saved=saved)
write_csv(fits, Path(output, "panel_departures.csv"), digits=7)

# %% [markdown]
# Here is how often the 95% interval holds the truth, by design and number of markets. The
# [report on assumptions](panel_exhibits.html) has more.

# %%
groups = fits.query("converged").groupby(["economy", "parameter", "estimator"], sort=False)
coverage = groups["covered"].mean().unstack()
coverage.round(2)

# %% [markdown]
# A hundred data sets measure coverage only roughly. So here is the likelihood with no departure and
# 150 markets, on the next 400 seeds.

# %%
control = study.run(departures.likelihood_alone, seed + 100, ["none-150"], count=400, saved=saved)
write_csv(control, Path(output, "panel_control.csv"), digits=7)
control.query("converged").groupby("parameter")["covered"].mean().round(3)

# %%
worst = coverage.xs("alpha", level="parameter").min()
answer(f"""At worst, the likelihood's interval for α covers {worst["mle"]:.0%} of the time, and the
robust one of GMM on demand alone {worst["gmm"]:.0%}.""")
