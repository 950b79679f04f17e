# %% [markdown]
# # Automobiles: how robust are the estimates?
#
# The correct MLE puts α far below both the published MLE and GMM. This report asks which slip
# accounts for that, whether the search could, and what the data say about each estimator's
# assumptions. All of it is on the paper's draws, which have [their own
# report](automobile_noise.html). It reads result files and estimates nothing.

# %% tags=["parameters"]
output = "build/full"
scale = "full"

# %%
from pathlib import Path

import pandas as pd
from IPython.display import Markdown

from replication.automobile.exhibits import figures, spread
from replication.automobile.exhibits import robustness_tables as tables
from replication.automobile.exhibits.robustness import Robustness
from replication.automobile.exhibits.robustness_numbers import robustness_numbers
from replication.paths import PUBLISHED
from replication.publishing.answers import answer
from replication.publishing.exhibits import Exhibits

results, exhibits = Robustness.read(output), Exhibits(output, "automobile_robustness")
numbers = robustness_numbers(results)
exhibits.numbers(numbers)
n = {name.removeprefix("auto."): text for name, text in numbers.items()}
answer(f"""The correct α is reached from {n["optima.mle.best_starts"]} of {n["optima.mle.starts"]}
starts. The published likelihood has at least {n["optima.mle_published.count"]} maxima.""")

# %% [markdown]
# ## Which slip matters?

# %%
exhibits.table("slips", tables.slips_table(results))

# %%
Markdown(f"""
The printed sign alone moves α from {n["slips.mle.alpha"]} to {n["slips.mle_printed_sign.alpha"]}.
Leaving out the log-cost term alone moves it to {n["slips.mle_no_log_cost_term.alpha"]}. The
published likelihood has several maxima, so the gap between the last two columns may reflect which
maximum a search reaches as much as the sign.
""")

# %% [markdown]
# ## Is the maximum unique?

# %%
exhibits.table("optima", tables.optima_table(results))

# %%
Markdown(f"""
Of {n["optima.mle.starts"]} starts, {n["optima.mle.best_starts"]} reach the correct MLE. The same
starts find {n["optima.mle_published.count"]} maxima of the published likelihood, with α from
{n["optima.mle_published.min_alpha"]} to {n["optima.mle_published.max_alpha"]}. The printed one
ranks {n["optima.printed_rank"]}, and is {n["optima.printed_shortfall"]} log points under the
highest. More starts could find more.
""")

# %% [markdown]
# ## How firm is the CG column?

# %%
ours, printed = (
    pd.read_csv(folder / "automobile.csv", index_col=[0, 1]).loc["gmm_optimal"]
    for folder in (Path(output), PUBLISHED)
)
found = spread.spread(results.rebuilds, ours, printed, "estimate")
cg = dict(spread.spread_numbers(found, results.rebuilds))
exhibits.numbers({f"auto.cg.{name}": text for name, text in cg.items()})
exhibits.table("rebuilds", spread.spread_table(found, results.rebuilds))

# %%
Markdown(f"""
Our α is {cg["alpha.gap"]} from print. Its standard deviation is {cg["alpha.by_draws"]} over draws
and {cg["alpha.by_stage"]} over first stages. Of the {len(found)} printed estimates, {cg["inside"]}
lie within the range of the rebuilds. Of the {cg["fits"]} rebuilds, {cg["failed"]} did not converge,
and are left out.
""")

# %% [markdown]
# ## Do a few cars set the estimate?

# %%
exhibits.table("influence", tables.influence_table(results))

# %%
Markdown(f"""
The fit flags {n["influence.flagged"]} rows. Without up to {n["influence.few"]} of the most
influential, α stays between {n["influence.few.min_alpha"]} and {n["influence.few.max_alpha"]}.
Leaving out {n["influence.many"]} that are chosen to move it gives {n["influence.many.min_alpha"]}
to {n["influence.many.max_alpha"]}.
""")

# %% [markdown]
# ## What pulls α down?
#
# Each curve holds α fixed and optimises the rest. The published likelihood's is a lower bound,
# since it follows one path among several maxima. The middle panel splits the correct likelihood's
# curve into its three parts.

# %%
exhibits.figure("profiles", figures.profile_plot(results.profiles, results.optima))

# %%
Markdown(f"""
Raising α from the correct MLE to {n["profile.high_alpha"]} changes ℓ by
{n["profile.mle.log_likelihood_change"]}: the covariance part by
{n["profile.mle.covariance_change"]}, the Jacobian by {n["profile.mle.jacobian_change"]} and
−Σ log c by {n["profile.mle.log_costs_change"]}. A higher α lowers markups and so raises implied
costs, which the last part penalises and the published likelihood does not. Lowering α to
{n["profile.low_alpha"]} raises the GMM criterion by {n["profile.gmm_cg.criterion_change"]}.
""")

# %% [markdown]
# ## Which assumptions do the data reject?

# %%
exhibits.table("diagnostics", tables.diagnostics_table(results))

# %%
Markdown(f"""
At the correct MLE, a model's shocks correlate {n["diagnostics.mle.xi.serial_correlation"]} (ξ) and
{n["diagnostics.mle.u.serial_correlation"]} (u) from one year to the next, where the likelihood
assumes none. The instruments, which both methods take to be unrelated to the shocks, explain
{n["diagnostics.mle.xi.instruments"]} of ξ and {n["diagnostics.mle.u.instruments"]} of u. GMM does
not escape this: Hansen's J is {n["diagnostics.gmm_cg.criterion"]} on
{n["diagnostics.hansen_degrees"]} degrees of freedom. Under a rejected model, two estimators need
not agree, and neither has a claim to the true α.
""")

# %% [markdown]
# ## Could the shape of the shocks explain the gap?
#
# We simulate prices and shares at the GMM estimate, under shocks that keep more and more features
# of its residuals but are unrelated in mean to the characteristics, and fit the correct likelihood.

# %%
exhibits.table("shocks", tables.shocks_table(results))

# %%
Markdown(f"""
The true α is {n["shocks.true_alpha"]}, and the lowest estimate in any design is
{n["shocks.min_alpha"]}, against {n["slips.mle.alpha"]} on the data. On Sobol draws the mean is
{n["shocks.normal.sobol.mean"]} under normal shocks and {n["shocks.flipped.sobol.mean"]} under
shocks as heteroskedastic and persistent as the residuals. So these departures do not produce the
gap by themselves. That leaves what the experiment holds fixed: the functional form, conduct, and
shocks unrelated to the characteristics. The instruments' R² above is evidence against that set, but
does not say which member fails.

Even under normal shocks the estimates fall a little short of the truth, and on the original draws
their mean is {n["shocks.normal.original.mean"]}. There, on average,
{n["shocks.normal.original.years_with_two_equilibria"]} years have a second local equilibrium, which
the likelihood rules out, against {n["shocks.normal.sobol.years_with_two_equilibria"]} on Sobol
draws. We have not shown that this causes the shortfall.
""")
