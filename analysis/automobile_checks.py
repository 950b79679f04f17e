# %% [markdown]
# # Automobiles: are the instruments and the standard errors right?
#
# ## Are these the paper's data and instruments?
#
# GMM takes its instruments from the raw file. Here we build them from the characteristics as the
# paper describes, and drop those that are nearly collinear. If the two sets span the same space,
# the largest angle between them is zero up to rounding.

# %% tags=["parameters"]
output = "build/quick"
scale = "quick"

# %%
import warnings
from pathlib import Path

import pandas as pd

from blpmle import BLPWarning
from blpmle.core.likelihood import Likelihood
from replication.automobile import checks, rows
from replication.automobile.specification import model, symmetric_draws
from replication.published import PublishedLikelihood
from replication.publishing.answers import answer
from replication.publishing.files import write_csv

warnings.simplefilter("ignore", BLPWarning)  # the tables report what they would
facts = checks.data_facts()
pd.Series(facts).map("{:.4g}".format).to_frame("value")

# %% [markdown]
# ## Are the standard errors right?
#
# Ours invert the Hessian in all the parameters. The curvature of α's profile is a second route,
# which uses only values of the likelihood. For the corrected likelihood the two must agree. For the
# replicated one they need not, since its step for β and γ maximises nothing.

# %%
table = pd.read_csv(Path(output, "automobile.csv"))
symmetric = model(symmetric_draws())
errors = table.query("parameter == 'alpha'").set_index("estimator")["std_error"]
compared = {}
for variant in (Likelihood, PublishedLikelihood):
    by_profile = checks.profile_std_error(variant, symmetric, rows.estimates(table, variant.name))
    compared[variant.name] = {"full Hessian": errors[variant.name], "profile": by_profile}
    facts[f"{variant.name}_alpha_differenced_std_error"] = by_profile

listed = pd.DataFrame(facts.items(), columns=["check", "value"])
write_csv(listed, Path(output, "automobile_checks.csv"))
pd.DataFrame(compared).round(4)

# %%
angle = max(facts["demand_angle"], facts["supply_angle"])
answer(f"""The built instruments are {angle:.0e} radians from
the file's. α's standard error is {compared["mle"]["full Hessian"]:.4f} by one route and
{compared["mle"]["profile"]:.4f} by the other.""")
