# %% [markdown]
# # Panels: does an extended likelihood hold up where the paper's assumptions fail?
#
# This goes beyond the paper. We draw an economy with fixed effects in small markets; one with
# effects, persistent shocks and heavy tails; and one whose shocks follow none of our distributions.
# Each is fitted by the basic likelihood (`paper`) and by our extension of it (`ours`).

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
# [report on assumptions](panel_exhibits.html) has bias and RMSE too.

# %%
alpha = fits.query("parameter == 'alpha' and converged")
coverage = alpha.groupby(["economy", "estimator"], sort=False)["covered"].mean().unstack()
coverage.round(3)

# %%
correctly_specified = coverage.loc[["effects", "all"]]
ours = correctly_specified["ours"]
paper = correctly_specified["paper"]
answer(f"""The extended likelihood's intervals for α cover {ours.min():.0%} to {ours.max():.0%} of
the time, and the basic one's {paper.min():.0%} to {paper.max():.0%}.""")
