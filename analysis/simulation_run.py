# %% [markdown]
# # Simulations: are the data in equilibrium, and do the fits converge?
#
# Each replication draws 20 markets, solves their Bertrand-Nash equilibrium, and fits four
# estimators; `docs/simulation.md` says where each search starts. Its numbers depend only on the
# master seed, the scenario and its index. Finished blocks are saved as they arrive, so an
# interrupted run resumes.

# %% tags=["parameters"]
output = "build/quick"
scale = "quick"
scheduler = ""

# %%
from pathlib import Path

from replication.publishing.answers import answer
from replication.publishing.files import write_csv
from replication.simulation.design import REPLICATIONS
from replication.simulation.study import run_study

results = run_study(Path(output, "replications"), REPLICATIONS[scale], scheduler=scheduler)
write_csv(results.estimates, Path(output, "simulation.csv"), digits=7)
write_csv(results.fits, Path(output, "simulation_fits.csv"), digits=8)

total = len(results.fits.groupby(["scenario", "replication"]))
print(f"{total:,} replications, of which {results.resumed:,} were resumed from saved work.")

# %% [markdown]
# ## Are the data in equilibrium?
#
# The largest first-order condition of any product, divided by its share. A replication whose
# conditions are not met, or where a firm's profit is not concave, stops the run.

# %%
residuals = results.fits.groupby("scenario", sort=False)[["equilibrium_residual"]].max()
residuals.map("{:.1e}".format)

# %% [markdown]
# ## How did the searches end?
#
# A fit counts as converged when its gradient is zero and its Hessian is definite, apart from any
# σ that is held at zero. Every fit is kept in the result files, whatever its message.

# %%
results.fits.value_counts(["message", "estimator"], sort=False).unstack(fill_value=0)

# %%
answer(f"""Every first-order condition holds to {residuals.max().item():.0e}, and
{(~results.fits["converged"]).sum():,} of {len(results.fits):,} fits failed.""")
