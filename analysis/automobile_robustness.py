# %% [markdown]
# # Automobiles: how robust are the estimates?
#
# The corrected MLE puts α far below both the replicated MLE and GMM. This report asks which error
# accounts for that, whether the search could, and what the data say about each estimator's
# assumptions. All of it is on the paper's draws, which have [their own
# report](automobile_noise.html). It reads result files and estimates nothing.

# %% tags=["parameters"]
output = "build/full"
scale = "full"

# %%
from IPython.display import Markdown

from replication.automobile.exhibits import figures
from replication.automobile.exhibits import robustness_tables as tables
from replication.automobile.exhibits.robustness import Robustness
from replication.automobile.exhibits.robustness_numbers import robustness_numbers
from replication.publishing.answers import answer
from replication.publishing.exhibits import Exhibits, picture

results = Robustness.read(output)
exhibits = Exhibits(output, "automobile_robustness")
numbers = robustness_numbers(results)
exhibits.numbers(numbers)
n = {name.removeprefix("auto."): text for name, text in numbers.items()}
answer(f"""The corrected α is reached from {n["optima.mle.best_starts"]} of {n["optima.mle.starts"]}
starts. The replicated likelihood has at least {n["optima.mle_published.count"]} maxima.""")

# %% [markdown]
# ## Which of the paper's errors matters?

# %%
exhibits.table("slips", tables.slips_table(results))

# %%
Markdown(f"""
The original sign alone moves α from {n["slips.mle.alpha"]} to {n["slips.mle_printed_sign.alpha"]}.
Leaving out the log-cost term alone moves it to {n["slips.mle_no_log_cost_term.alpha"]}. The
replicated likelihood has several maxima, so the gap between the last two columns may reflect which
maximum a search reaches as much as the sign.
""")

# %% [markdown]
# ## Is the maximum unique?

# %%
tables.optima_table(results)

# %%
Markdown(f"""
The corrected MLE is reached from {n["optima.mle.best_starts"]} of the {n["optima.mle.starts"]}
starts. The same starts find {n["optima.mle_published.count"]} maxima of the replicated likelihood,
with α from {n["optima.mle_published.min_alpha"]} to {n["optima.mle_published.max_alpha"]}.
The original one ranks {n["optima.printed_rank"]}, and is {n["optima.printed_shortfall"]} log points
under the highest. More starts could find more.
""")

# %% [markdown]
# ## Do a few cars set the estimate?

# %%
tables.influence_table(results)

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
# Each curve holds α fixed and optimises the rest. The replicated likelihood's is a lower bound,
# since it follows one path among several maxima. The middle panel splits the corrected likelihood's
# curve into its three terms.

# %%
picture(figures.profile_plot(results.profiles, results.optima))

# %%
Markdown(f"""
Raising α from the corrected MLE to {n["profile.high_alpha"]} changes ℓ by
{n["profile.mle.log_likelihood_change"]}: the covariance term by
{n["profile.mle.covariance_change"]}, the Jacobian by {n["profile.mle.jacobian_change"]} and
−Σ log c by {n["profile.mle.log_costs_change"]}. A higher α lowers markups and so raises implied
costs, which the last term penalises and the replicated likelihood does not. Lowering α to
{n["profile.low_alpha"]} raises the GMM criterion by {n["profile.gmm_cg.criterion_change"]}.
""")

# %% [markdown]
# ## Which assumptions do the data reject?

# %%
tables.diagnostics_table(results)

# %%
Markdown(f"""
At the corrected MLE, a model's shocks correlate {n["diagnostics.mle.xi.serial_correlation"]} (ξ)
and {n["diagnostics.mle.u.serial_correlation"]} (u) from one year to the next, where the likelihood
assumes none. The instruments, which both methods take to be unrelated to the shocks, explain
{n["diagnostics.mle.xi.instruments"]} of ξ and {n["diagnostics.mle.u.instruments"]} of u. GMM does
not escape this: Hansen's J is {n["diagnostics.gmm_cg.criterion"]} on
{n["diagnostics.hansen_degrees"]} degrees of freedom. Under a rejected model, two estimators need
not agree, and neither has a claim to the true α.
""")
