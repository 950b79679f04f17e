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

import blpmle
from blpmle import integration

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
# The agents are 200 simulated households a year, each with an income, five normal tastes and an
# importance weight. Most models need no such table: `blpmle` then chooses the nodes itself.
#
# These draws are lopsided in the taste for air conditioning. Following Lewis, Ozaltun and Zervas
# (2021), we add a copy of them with that taste negated.

# %%
nodes = [f"nodes{k}" for k in range(5)]  # for the constant, hpwt, air, mpd and space
columns = [*nodes, "income"]
years = []
for year, draws in agents.groupby("market_ids"):
    rule = integration.mirrored(integration.Rule(draws[columns], draws["weights"]), dimension=2)
    table = pd.DataFrame(rule.nodes, columns=columns)
    years.append(table.assign(market_ids=year, weights=rule.weights))
symmetric = pd.concat(years)

# %% [markdown]
# ## Fit
#
# Every characteristic has a random coefficient, price is divided by income, and the log of marginal
# cost is linear. Maximum likelihood needs no instruments, and finds its own start values.

# %%
equations = {
    "demand": "1 + hpwt + air + mpd + space",
    "random": "1 + hpwt + air + mpd + space",
    "cost": "1 + log(hpwt) + air + log(mpg) + log(space) + trend",
    "log_costs": True,
    "income": "income",
}
model = blpmle.Model(products, agents=symmetric, **equations)
fit = model.fit_mle(progress=False)
fit

# %% [markdown]
# ## Diagnose
#
# The small standard errors are bought with assumptions: the shocks to demand and cost are normal,
# and independent across cars and years. They also ignore the error from using few draws.
#
# `fit.diagnose()` usually refits on more nodes by itself. It cannot know the distribution of
# income, so here we give it the same model with 1,024 fresh households a year. Log income is normal
# with standard deviation 1.72. Its mean is 2.01156 in 1971, and moves as any one draw does.

# %%
drift = np.log(agents.groupby("market_ids")["income"].first())
years = []
for year, mean in (2.01156 + drift - drift.iloc[0]).items():
    rule = integration.sobol(6, 1024, seed=year)
    table = pd.DataFrame(rule.nodes[:, :5], columns=nodes)
    income = np.exp(mean + 1.72 * rule.nodes[:, 5])
    years.append(table.assign(market_ids=year, weights=rule.weights, income=income))
finer = blpmle.Model(products, agents=pd.concat(years), **equations)

diagnostics = fit.diagnose(more_draws=finer, progress=False)
diagnostics

# %%
diagnostics.plot()

# %% [markdown]
# A car's shocks carry over from one year to the next, so there is less information here than the
# likelihood supposes. The estimates also move by many standard errors when the draws change. Read
# the standard errors above as lower bounds.
#
# ## Compare with GMM
#
# GMM assumes less about the shocks, and relies on instruments instead. It takes the file's own
# instrument columns, and clusters by car model because the file has `clustering_ids`. Its
# draws and first-step weights are not those of the published GMM estimates, so its numbers differ.

# %%
gmm = model.fit_gmm(start=fit.estimates, starts=1, progress=False)
fits = {"MLE": fit, "GMM": gmm}
tables = {
    name: each.confidence_intervals()[["estimate", "std_error"]] for name, each in fits.items()
}
pd.concat(tables, axis=1).round(3)

# %%
elasticities = {name: each.mean_elasticity()._asdict() for name, each in fits.items()}
pd.DataFrame(elasticities).T.round(2).rename_axis(columns="mean own-price elasticity")

# %%
test = gmm.hansen_j
print(f"Converged: {gmm.converged}.", *gmm.warnings, sep="\n")
print(f"Hansen's J is {test.statistic:.0f} on {test.df} degrees of freedom, p = {test.p_value:.3f}")

# %% [markdown]
# If both sets of assumptions held, the two would agree up to GMM's sampling error. Hansen's test
# rejects GMM's moments too, so neither fit is the last word: carry both into any policy question.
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
