# %% [markdown]
# # Automobiles: what do the estimators give?
#
# The data are those of Berry, Levinsohn and Pakes (1995), fitted as a user would. First come the
# paper's draws: both likelihoods use the original importance draws together with a copy in which
# the taste for air conditioning is negated, and GMM uses the original draws alone. Then come draws
# enough for the estimates to settle. A search that fails to converge stops this notebook.

# %% tags=["parameters"]
output = "build/quick"
scale = "quick"

# %% [markdown]
# ## The replicated likelihood
#
# These lines give the paper's MLE column from the raw files. `PublishedLikelihood` has the
# appendix's plus signs in the step for β and γ, and leaves out −Σ log c. It has several local
# maxima, so **the search starts at the original estimates**. That asks whether the original point
# is one of them, not whether it is the highest.

# %% tags=["shown"]
import warnings

import pandas as pd

import blpmle
from replication.published import PublishedLikelihood

warnings.simplefilter("ignore", blpmle.BLPWarning)  # each fit keeps its own, and prints them
cars = "data/raw/blp_products.csv"
draws = pd.read_csv("data/raw/blp_agents.csv")
mirrored = pd.concat([draws, draws.assign(nodes2=-draws["nodes2"])]).eval("weights = weights / 2")
tastes = "1 + hpwt + air + mpd + space"
cost = "1 + log(hpwt) + air + log(mpg) + log(space) + trend"
symmetric = blpmle.Model(cars, tastes, cost, tastes, mirrored, log_costs=True, income="income")
printed = pd.read_csv("data/published/automobile.csv", index_col=[0, 1])["estimate"]
published = symmetric.fit_mle(printed["mle_published"], starts=1, likelihood=PublishedLikelihood)
published

# %% [markdown]
# A footnote of the paper explains the mirrored draws: without them, σ for air conditioning is
# estimated at zero. On the original draws the likelihood has many local maxima, and rounding can
# decide which one a search reaches. So we take the highest from four starts at and around the
# original estimates and one where that σ is small, and keep only that σ.

# %% tags=["shown"]
original = blpmle.Model(cars, tastes, cost, tastes, draws, log_costs=True, income="income")
small = printed["mle_published"].mask(lambda x: x.index == "sigma[air]", 0.1)
searches = [
    original.fit_mle(start, count, likelihood=PublishedLikelihood, known_zeros=True)
    for start, count in ((printed["mle_published"], 4), (small, 1))
]
footnote = max(searches, key=lambda fit: (fit.converged, fit.log_likelihood))
pd.concat(fit.optima for fit in searches)[["log_likelihood", "converged", "alpha", "sigma[air]"]]

# %% [markdown]
# ## The corrected likelihood
#
# This is the library's default. It is searched from BLP's estimates, and from three scattered
# points that use no published value.

# %%
from pathlib import Path

from replication.automobile import estimates, optimal, rows
from replication.automobile.specification import population, sampler
from replication.checking import fewer_checks
from replication.publishing.answers import answer
from replication.publishing.files import write_csv
from replication.seeds import SEEDS

# %% tags=["shown"]
mle = symmetric.fit_mle(printed["blp_1995"], starts=4, seed=SEEDS["automobile_starts"])
mle

# %% [markdown]
# ## GMM
#
# Both versions start at BLP's estimates, take the file's instruments and cluster by car model.
# `gmm_ags` centres the moments after summing them within models and `gmm_cg`, like PyBLP, before.

# %% tags=["shown"]
gmm_ags = original.fit_gmm(printed["blp_1995"], starts=1, initial_update=True, centre_clusters=True)
gmm_cg = original.fit_gmm(printed["blp_1995"], starts=1, initial_update=True)

# %% [markdown]
# ## On accurate draws
#
# Each fit above warns that it depends on its draws. Here the agents are the whole population, 4,096
# quantiles of income in each year, and `blpmle.integration.importance` draws 2,048 households a
# year from them. A quick run fits the corrected likelihood alone.

# %% tags=["shown"]
whole = {"agents": population(), "log_costs": True, "income": "income"}
enough = blpmle.Model(cars, tastes, cost, tastes, **whole, integration=sampler(2048))
converged = enough.fit_mle(progress=False)
converged

# %%
# Each estimator has its fit, the names of its starts, and its number of consumers a year.
fits = {
    "mle": (mle, ["printed BLP"], 400),
    "mle_published": (published, ["printed MLE"], 400),
    "gmm_ags": (gmm_ags, ["printed BLP"], 200),
    "gmm_cg": (gmm_cg, ["printed BLP"], 200),
    "mle_converged": (converged, [], 2048),
}
if scale == "full":
    with fewer_checks(simulation_errors=True):
        fit = enough.fit_mle(published.estimates, 1, likelihood=PublishedLikelihood, progress=False)
        fits["mle_published_converged"] = fit, ["our replicated MLE"], 2048
with fewer_checks():
    by_year = {
        "mle": symmetric.fit_mle(mle.estimates, starts=1, std_errors="clustered"),
        "mle_published": symmetric.fit_mle(
            published.estimates, starts=1, std_errors="clustered", likelihood=PublishedLikelihood
        ),
    }
parameters = pd.concat(
    rows.parameters(name, rows.converged(fit), by_year.get(name))
    for name, (fit, *_) in fits.items()
)
write_csv(parameters, Path(output, "automobile.csv"))
footnote_rows = rows.parameters("mle_published", rows.converged(footnote))
footnote_rows = footnote_rows.query("parameter == 'sigma[air]'")
write_csv(footnote_rows, Path(output, "automobile_footnote.csv"))
side_by_side = parameters.pivot(index="parameter", columns="estimator", values="estimate")
side_by_side.loc[original.parameters].round(3)

# %% [markdown]
# ## How large could each σ be?
#
# These are the 95% intervals from the corrected likelihood's profile, on the accurate draws. A
# quick run leaves them out.

# %%
sigmas = converged.estimates.filter(like="sigma").index if scale == "full" else []
bounds = pd.DataFrame(
    [(name, *converged.profile_interval(name, progress=False)) for name in sigmas],
    columns=["parameter", "estimate", "lower", "upper"],
)
write_csv(bounds, Path(output, "automobile_bounds.csv"))
bounds.set_index("parameter").round(2)

# %% [markdown]
# ## Is each estimate an optimum, and an equilibrium?
#
# At an optimum the gradient is zero and the curvature, the Hessian's least eigenvalue, is positive.
# Both are in units that move utilities by about one. `years_without_equilibrium` counts those in
# which the observed prices fail some firm's second-order condition. `merger` is the mean rise in
# the prices of the two largest makers of 1990, were they to merge.

# %%
summaries = pd.DataFrame(
    rows.summary(name, fit, starts, nodes) for name, (fit, starts, nodes) in fits.items()
)
write_csv(summaries, Path(output, "automobile_fits.csv"))
summaries.set_index("estimator").T.fillna("")

# %% [markdown]
# ## Elasticities at the original parameters
#
# The paper's scatter compares the MLE with three GMM columns. We invert the shares at each column's
# original α and σ: on the original draws for BLP and AGS, and on 10,000 Halton draws for CG.

# %%
columns = {"blp_1995": original, "gmm_ags": original, "gmm_optimal": optimal.halton_model()}
products = pd.concat(
    [rows.products(name, fit) for name, (fit, *_) in fits.items()]
    + [
        rows.products(f"printed_{name}", estimates.at(model, printed[name]), shocks=False)
        for name, model in columns.items()
    ]
)
write_csv(products, Path(output, "automobile_products.csv"), digits=6)
products.groupby("estimator", sort=False)[["own_elasticity", "markup"]].mean().round(3)

# %%
answer(f"""On the paper's draws, α is {published.estimates["alpha"]:.1f} by the replicated
likelihood, {mle.estimates["alpha"]:.1f} by the corrected one, and {gmm_ags.estimates["alpha"]:.1f}
by GMM. On accurate draws the corrected one gives {converged.estimates["alpha"]:.1f}.""")
