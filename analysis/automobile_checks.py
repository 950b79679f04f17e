# %% [markdown]
# # Automobiles: two checks
#
# ## Are these the paper's data and instruments?
#
# We build the instruments from the characteristics, and drop those that are nearly collinear. The
# raw file also carries instrument columns, which no estimator here reads. If the two sets span the
# same space, the largest angle between them is zero up to rounding.

# %% tags=["parameters"]
output = "build/quick"
scale = "quick"

# %%
from pathlib import Path

import pandas as pd

from blpmle.core.likelihood import Likelihood
from replication.automobile import checks, parts, stored
from replication.automobile.specification import specification, symmetric_draws
from replication.published import PublishedLikelihood
from replication.publishing.files import write_csv

model = specification(symmetric_draws())
facts = checks.data_facts(model)
pd.Series(facts).map("{:.4g}".format).to_frame("value")

# %% [markdown]
# ## Are the standard errors right?
#
# Ours invert the Hessian in all the parameters, from automatic differentiation. Differencing the
# gradient of the concentrated likelihood is a second route. For the correct likelihood the two must
# agree. For the published one they need not, since its step for β and γ maximises nothing.

# %%
parameters = parts.load(Path(output, "parts", "automobile_main.json")).parameters
ours = parameters.set_index(["estimator", "parameter"])["std_error"]
columns = {}
for variant in (Likelihood, PublishedLikelihood):
    theta = stored.theta(parameters, variant.name, model)
    differenced = checks.differenced_std_errors(variant, model, theta)
    columns[variant.name, "full Hessian"] = ours[variant.name][model.nonlinear_names]
    columns[variant.name, "differences"] = differenced
    facts[f"{variant.name}_alpha_differenced_std_error"] = differenced[0]

write_csv(checks.as_frame(facts), Path(output, "automobile_checks.csv"))
pd.DataFrame(columns).round(4)
