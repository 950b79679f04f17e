# ---
# jupyter:
#   show_code: true
# ---

# %% [markdown]
# # How do I go from a table of products to a merger simulation?
#
# This tutorial fits demand for new cars in the United States, 1971-90, with the data of Berry,
# Levinsohn and Pakes (1995). It checks the fit's assumptions, compares it with GMM, and simulates a
# merger. It uses only the public interface of `blpmle`, so each step carries over to your own data.

# %% tags=["parameters"]
output = "build/full"  # Set by the Makefile. The tutorial writes no files,
scale = "full"  # and is the same at either scale.

# %%
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import blpmle

# Each fit lists its warnings under its summary, so they need not be shown twice.
warnings.simplefilter("ignore", blpmle.BLPWarning)

root = Path.cwd().parent if Path.cwd().name == "analysis" else Path.cwd()
products = pd.read_csv(root / "data/raw/blp_products.csv")
agents = pd.read_csv(root / "data/raw/blp_agents.csv")

# %% [markdown]
# ## The data
#
# There is one row for each car in each year. A share is a fraction of all households, most of which
# buy no new car. Prices are in thousands of 1983 dollars.

# %%
products[["market_ids", "firm_ids", "clustering_ids", "shares", "prices", "hpwt", "air"]].head()

# %% [markdown]
# The agents are the population of households, here 1,000 equally likely incomes in each year; a
# survey's households and weights would do as well. Log income is normal with standard deviation
# 1.72. Its mean is 2.01156 in 1971, and moves as that of any one of BLP's own draws does.

# %%
drift = np.log(agents.groupby("market_ids")["income"].first())
normal = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
population = pd.concat(
    pd.DataFrame({"market_ids": year, "income": np.exp(mean + 1.72 * normal)})
    for year, mean in (2.01156 + drift - drift.iloc[0]).items()
)

# %% [markdown]
# ## Fit
#
# Every characteristic has a random coefficient, price is divided by income, and the log of marginal
# cost is linear. Maximum likelihood needs no instruments, and finds its own start values.
#
# Few households buy a new car, and the rich ones decide the dear cars' markups. So plain draws
# waste nearly all their work. `importance` draws 256 households a year, tilted towards the buyers.

# %%
equations = {
    "demand": "1 + hpwt + air + mpd + space",
    "random": "1 + hpwt + air + mpd + space",
    "cost": "1 + log(hpwt) + air + log(mpg) + log(space) + trend",
    "log_costs": True,
    "income": "income",
}
draws = blpmle.integration.importance(size=256, seed=0)
model = blpmle.Model(products, agents=population, integration=draws, **equations)
fit = model.fit_mle(progress=False)
fit

# %% [markdown]
# ## Is that precision earned?
#
# A standard error leaves out two things, and every fit measures both. The first is the noise of the
# draws. The fit warns if that passes half a standard error; `size=None` draws until it is small.

# %%
pd.concat([fit.std_errors, fit.simulation_errors], axis=1).dropna().head(4).round(3)

# %% [markdown]
# The second is the likelihood's own assumptions: normal shocks that are independent across cars and
# years, and Bertrand pricing. The fit tests itself against GMM, which needs less, and `diagnose`
# says which assumptions are doubtful.

# %%
fit.agreement.round(3)

# %%
diagnostics = fit.diagnose(more_draws=False)
diagnostics

# %%
diagnostics.plot()

# %% [markdown]
# ## Compare with GMM
#
# The shocks persist and are heteroskedastic, so the likelihood has not earned its errors. GMM with
# optimal instruments built from it assumes no distribution. It is clustered by car model,
# because the file has `clustering_ids`.

# %%
gmm = model.fit_gmm(optimal_instruments=fit, progress=False)
fits = {"MLE": fit, "GMM": gmm}
blpmle.table(fits)

# %% [markdown]
# Hansen's test rejects GMM's moments too, so neither fit is the last word. On your own data, run
# `model.fit_all()`, which adds fits that assume less, and says which interval to report.
#
# ## Simulate a merger
#
# Let the two firms that sold the most cars in 1990 merge, in that year alone.

# %%
last = products["market_ids"] == 1990
buyer, seller = products[last].groupby("firm_ids")["shares"].sum().nlargest(2).index
parties = last & products["firm_ids"].isin([buyer, seller])
owners = products["firm_ids"].mask(parties, buyer)

merger = fit.merger(owners)
merger

# %% [markdown]
# `merger.prices` holds each car's new price. Here are the mean price changes in percent, with 95%
# intervals, under each fit and with a 5% cut in the merging firms' marginal costs.

# %%
mergers = {
    "MLE": merger,
    "GMM": gmm.merger(owners),
    "MLE, costs 5% lower": fit.merger(owners, costs=fit.costs() * (1 - 0.05 * parties)),
}
(100 * pd.concat({name: each.mean_price_effects() for name, each in mergers.items()})).round(2)

# %% [markdown]
# The choice of estimator moves the answer by more than the likelihood's own interval allows for.
#
# To keep a fit, call `fit.save(path)` and later `blpmle.load(path)`; `fit.to_latex()` gives its
# table. `docs/own-data.md` shows how to bring your own files, and `docs/api.md` lists the rest.

# %%
from replication.publishing.answers import answer

answer("With `Model`, `fit_mle`, `diagnose` and `merger`, shown here on the automobile data.")
