"""What each assumption buys on the automobiles: `Model.fit_all`, over several seeds of the draws.

Every search starts at BLP's estimates, and a fit that does not converge raises `SolverError`.
"""

import pandas as pd

import blpmle
from blpmle import Fit, SolverError
from replication.automobile import rows
from replication.automobile.specification import printed, sampled_model, sampler
from replication.checking import fewer_checks

# The number of consumers a year that the sampler draws.
DRAWS = 256

# The number of seeds of those draws. The first gives the estimates that the paper prints.
SEED_COUNT = 10

# The rows of a table of fits that are kept, besides the estimates and their standard errors.
STATISTICS = [
    *("alpha_lower", "alpha_upper", "mean_elasticity", "median_markup"),
    *("effective_f", "hansen_j", "log_likelihood"),
]


@fewer_checks()
def fit_all(replicate: int) -> dict[str, Fit]:
    """Run the five fits on the draws of one seed."""
    model = sampled_model(sampler(DRAWS, replicate))
    fits = model.fit_all(printed("blp_1995"), starts=1, progress=False)
    if fits.reasons:
        raise SolverError(" ".join(fits.reasons.values()))
    for fit in fits.values():
        rows.converged(fit)
    return fits


def every_finding(fits: dict[str, Fit]) -> pd.DataFrame:
    """Give the whole table of the first seed's fits, as rows of automobile_assumptions.csv."""
    table = blpmle.table(fits).to_frame()
    is_parameter = table.index.str.match(r"alpha$|(sigma|beta|gamma|std_error)\[")
    table = table[is_parameter | table.index.isin(STATISTICS)].astype(float)
    table.loc["hansen_df"] = [fit.hansen_j and fit.hansen_j.df for fit in fits.values()]
    return _as_rows(table, replicate=0)


def findings_about_alpha(replicate: int) -> pd.DataFrame:
    """Fit on another seed's draws, and give each α, its error, and demand's robust interval."""
    fits = fit_all(replicate)
    columns = {
        name: {"alpha": fit.estimates["alpha"], "std_error[alpha]": fit.std_errors["alpha"]}
        for name, fit in fits.items()
    }
    interval = fits["Demand GMM"].robust_interval("alpha")
    columns["Demand GMM"] |= {"alpha_lower": interval.lower, "alpha_upper": interval.upper}
    return _as_rows(pd.DataFrame(columns), replicate)


def _as_rows(table: pd.DataFrame, replicate: int) -> pd.DataFrame:
    long = table.rename_axis("quantity").melt(var_name="fit", ignore_index=False).dropna()
    return long.reset_index().assign(replicate=replicate)[["replicate", "fit", "quantity", "value"]]
