"""The rows that a fit adds to the result files."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from blpmle import Fit, SolverError
from replication.automobile import specification


def converged(fit: Fit) -> Fit:
    """The fit itself, unless it failed."""
    if not fit.converged:
        raise SolverError(f"{fit.estimator} did not converge: {fit.optima['message'][0]}")
    return fit


def parameters(estimator: str, fit: Fit, by_year: Fit | None = None) -> pd.DataFrame:
    """A row for each parameter. by_year: the same fit, with its errors clustered by year."""
    columns = {
        "estimate": fit.estimates,
        "std_error": fit.std_errors,
        "std_error_by_year": np.nan if by_year is None else by_year.std_errors,
    }
    table = pd.DataFrame(columns).rename_axis("parameter").reset_index()
    table.insert(0, "estimator", estimator)
    return table


def products(estimator: str, fit: Fit, shocks: bool = True) -> pd.DataFrame:
    """A row for each car and year. The markup is (p − c) / p, before any floor on costs."""
    columns = {"own_elasticity": fit.own_elasticities(), "markup": fit.markups(relative=True)}
    table = pd.DataFrame(columns).join(fit.residuals() * (1 if shocks else np.nan))
    table = table.rename_axis("row").reset_index()
    table.insert(0, "estimator", estimator)
    return table


def ends(fit: Fit, starts: Sequence[str]) -> pd.DataFrame:
    """`fit.optima`, with the starts counted and named. Those not in `starts` were scattered."""

    def name(number: int) -> str:
        return starts[number] if number < len(starts) else f"scattered {number - len(starts) + 1}"

    table = fit.optima
    names = ["; ".join(map(name, numbers)) for numbers in table["starts"]]
    return table.assign(start=names, starts=table["starts"].map(len))


def summary(estimator: str, fit: Fit, starts: Sequence[str], draws: int) -> dict[str, object]:
    """The evidence that the estimate is an optimum and an equilibrium, and what it implies."""
    found, markups = ends(fit, starts), fit.markups(relative=True)
    test = fit.hansen_j
    return {
        "estimator": estimator,
        "log_likelihood": fit.log_likelihood,
        "objective": fit.objective,
        **found.loc[0, ["converged", "message", "gradient", "curvature"]].to_dict(),
        "nonpositive_costs": int((fit.costs() <= 0).sum()),
        "start": found["start"][0],
        "starts_tried": found["starts"].sum(),
        "draws": draws,
        "moments": None if test is None else test.df + len(fit.estimates),
        "mean_own_elasticity": fit.own_elasticities().mean(),
        "mean_markup": markups.mean(),
        "median_markup": markups.median(),
        "years_without_equilibrium": len(fit.diagnose(more_draws=False).no_equilibrium),
        "alpha_simulation_error": fit.simulation_errors["alpha"],
        **merger(fit),
    }


def merger(fit: Fit) -> dict[str, float]:
    """The mean rise in their prices when the two largest makers of the last year merge.

    It is NaN if the fit's prices, before or after, are no equilibrium.
    """
    cars = specification.products()
    last = cars["market_ids"] == cars["market_ids"].max()
    buyer, seller = cars[last].groupby("firm_ids")["shares"].sum().nlargest(2).index
    owners = cars["firm_ids"].mask(last & (cars["firm_ids"] == seller), buyer)
    try:
        rise = fit.merger(owners).mean_price_effects().iloc[0]
    except SolverError:
        return {"merger": np.nan, "merger_std_error": np.nan}
    return {"merger": rise["estimate"], "merger_std_error": rise["std_error"]}


def estimates(table: pd.DataFrame, estimator: str) -> pd.Series:
    """One estimator's values in a table with the columns of automobile.csv."""
    return table.set_index(["estimator", "parameter"])["estimate"][estimator]
