# %% [markdown]
# # Panels: does our likelihood hold up where the paper's assumptions fail?
#
# This goes beyond the paper. We draw economies with fixed effects in small markets, with
# persistent shocks and with heavy tails; one whose shocks follow none of our distributions; and one
# with nests. Each is fitted by the paper's likelihood, by ours, and by GMM with optimal
# instruments.

# %% tags=["parameters"]
output = "build/full"
scale = "full"

# %%
from pathlib import Path

from replication.panels import economies, study
from replication.publishing.answers import answer
from replication.publishing.files import write_csv
from replication.seeds import SEEDS

saved = Path(output, "replications")  # a run that was stopped resumes from here
fits = study.run(economies.estimates, SEEDS["panels"], economies.ECONOMIES, count=200, saved=saved)
write_csv(fits, Path(output, "panel_simulation.csv"), digits=7)

# %% [markdown]
# How often the 95% interval for $\alpha$ holds the truth, among the fits that converged. The
# [panel report](panel_exhibits.html) has bias and RMSE too, with Monte Carlo errors.

# %%
alpha = fits.query("parameter == 'alpha' and converged")
coverage = alpha.groupby(["economy", "estimator"], sort=False)["covered"].mean().unstack()
coverage.round(3)

# %%
correctly_specified = coverage.loc[["effects", "persistent", "heavy", "all"]]
ours = correctly_specified["ours"]
paper = correctly_specified["paper"]
answer(f"""Our intervals for α cover {ours.min():.0%} to {ours.max():.0%} of the time, and the
paper's {paper.min():.0%} to {paper.max():.0%}.""")
