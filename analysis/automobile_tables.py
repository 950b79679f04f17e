# %% [markdown]
# # Automobiles: what reproduces?
#
# This report sets our estimates beside the paper's automobile table and redraws its scatter of
# elasticities. It reads result files and estimates nothing.

# %% tags=["parameters"]
output = "build/quick"
scale = "quick"

# %%
from IPython.display import Markdown

from replication.automobile.exhibits import figures, tables
from replication.automobile.exhibits.labels import ESTIMATORS
from replication.automobile.exhibits.numbers import main_numbers
from replication.automobile.exhibits.results import Results
from replication.publishing.answers import answer
from replication.publishing.exhibits import Exhibits

results = Results.read(output)
exhibits = Exhibits(output, "automobile_tables")
numbers = main_numbers(results)
exhibits.numbers(numbers)
n = {name.removeprefix("auto."): text for name, text in numbers.items()}
answer(f"""The MLE column is within {n["mle_published.max_gap"]} of the original, and AGS's within
{n["gmm_ags.max_gap"]}. The corrected likelihood gives α = {n["mle.alpha_short"]} on the same
draws, and {n["mle_converged.alpha_short"]} on accurate ones.""")

# %% [markdown]
# ## Maximum likelihood
#
# The original numbers reproduce only when the step for β and γ has the appendix's plus signs and
# the likelihood leaves out −Σ log c. We call that variant the replicated likelihood.

# %%
exhibits.table("automobile", tables.likelihood_table(results))

# %%
Markdown(f"""
Started at the original values, the replicated likelihood converges within
{n["mle_published.max_gap"]} of every original estimate and {n["mle_published.max_se_gap"]} of every
original standard error. On the original draws it puts σ for air conditioning at
{n["footnote.sigma_air"]}, which the paper's footnote reports as zero. The corrected likelihood
gives α = {n["mle.alpha"]}, reached from {n["mle.starts_reaching"]} of {n["mle.starts"]} starts.
Both values belong to those draws. On accurate ones the corrected α is {n["mle_converged.alpha"]},
with a standard error of {n["mle_converged.alpha_se"]}.
""")

# %% [markdown]
# ## GMM
#
# BLP's column is only transcribed. The CG column needs optimal instruments that Conlon and Mortimer
# (2021) publish, which are an optional input.

# %%
exhibits.table("automobile_gmm", tables.gmm_table(results))

# %%
Markdown(f"""
Our AGS estimates are within {n["gmm_ags.max_gap"]} of the original. The original standard errors
are smaller than ours. With {n["models"]} models and {n["observations"]} observations, multiplying
ours by √(models / observations) = {n["gmm_ags.se_factor"]} brings each within
{n["gmm_ags.max_scaled_se_gap"]} of the original.

The CG column needs its own instruments. {n["cg.finding"]}
""")

# %% [markdown]
# ## Elasticities and markups
#
# Each point is one car's own-price elasticity in one year, and the line marks equality. The top row
# is the paper's comparison. The bottom row repeats it for the corrected MLE.

# %%
exhibits.figure("elasticities", figures.elasticity_scatter(results.elasticities, results.air))

# %%
tables.implications_table(results)

# %%
Markdown(f"""
The mean elasticity is {n["mle_published.elasticity"]} under the replicated MLE and
{n["printed.gmm_ags.elasticity"]} at AGS's parameters, but {n["mle.elasticity"]} under the corrected
MLE, whose median markup is {n["mle.markup"]} in place of {n["mle_published.markup"]}. On average
AGS's elasticity less the replicated MLE's is {n["printed.gmm_ags.elasticity_gap_air"]} for cars
with air conditioning and {n["printed.gmm_ags.elasticity_gap_no_air"]} for the rest.
""")

# %% [markdown]
# ## Are the observed prices an equilibrium?
#
# Costs are recovered from first-order conditions. We count the years in which, at each estimate, a
# firm's second-order condition fails. There the likelihood's premise is false: the observed prices
# are not the equilibrium of the fitted model.

# %%
results.fits[["years_without_equilibrium"]].rename(index=ESTIMATORS).rename_axis(None)
