"""The rows that a fit adds to the result files."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from blpmle import Fit, SolverError
from replication.automobile import specification


def converged(fit: Fit) -> Fit:
    """Give back the fit, or raise `SolverError` if its search did not converge."""
    if not fit.converged:
        raise SolverError(f"{fit.estimator} did not converge: {fit.optima['message'][0]}")
    return fit


def parameters(estimator: str, fit: Fit, by_year: Fit | None = None) -> pd.DataFrame:
    """Give a row for each parameter, with its estimate and standard errors.

    Args:
        estimator: the label for the rows.
        fit: the fit.
        by_year: the same fit with its errors clustered by year, if there is one.
    """
    columns = {
        "estimate": fit.estimates,
        "std_error": fit.std_errors,
        "std_error_by_year": np.nan if by_year is None else by_year.std_errors,
    }
    table = pd.DataFrame(columns).rename_axis("parameter").reset_index()
    table.insert(0, "estimator", estimator)
    return table


def products(estimator: str, fit: Fit, shocks: bool = True) -> pd.DataFrame:
    """Give a row for each car and year, with its own elasticity, its markup and its shocks.

    The markup is (p − c) / p, before any floor on costs.

    Args:
        estimator: the label for the rows.
        fit: the fit.
        shocks: if False, the shocks are left blank.
    """
    columns = {"own_elasticity": fit.own_elasticities(), "markup": fit.markups(relative=True)}
    residuals = fit.residuals()
    if not shocks:
        residuals = residuals * np.nan
    table = pd.DataFrame(columns).join(residuals).rename_axis("row").reset_index()
    table.insert(0, "estimator", estimator)
    return table


def ends(fit: Fit, starts: Sequence[str]) -> pd.DataFrame:
    """Give `fit.optima`, with the starts that reached each end counted and named.

    Args:
        fit: the fit.
        starts: the names of its first starts. Any later ones were scattered.
    """

    def name(number: int) -> str:
        return starts[number] if number < len(starts) else f"scattered {number - len(starts) + 1}"

    table = fit.optima
    names = ["; ".join(map(name, numbers)) for numbers in table["starts"]]
    return table.assign(start=names, starts=table["starts"].map(len))


def summary(estimator: str, fit: Fit, starts: Sequence[str], draws: int) -> dict[str, object]:
    """Give the evidence that an estimate is an optimum and an equilibrium, and what it implies.

    Args:
        estimator: the label for the row.
        fit: the fit.
        starts: the names of its first starts.
        draws: its number of consumers a year.

    Returns:
        One row of automobile_fits.csv.
    """
    optima = ends(fit, starts)
    markups = fit.markups(relative=True)
    hansen = fit.hansen_j
    return {
        "estimator": estimator,
        "log_likelihood": fit.log_likelihood,
        "objective": fit.objective,
        **optima.loc[0, ["converged", "message", "gradient", "curvature"]].to_dict(),
        "nonpositive_costs": int((fit.costs() <= 0).sum()),
        "start": optima["start"][0],
        "starts_tried": optima["starts"].sum(),
        "draws": draws,
        "moments": None if hansen is None else hansen.df + len(fit.estimates),
        "mean_own_elasticity": fit.own_elasticities().mean(),
        "mean_markup": markups.mean(),
        "median_markup": markups.median(),
        "years_without_equilibrium": len(fit.diagnose(more_draws=False).no_equilibrium),
        "alpha_simulation_error": fit.simulation_errors["alpha"],
        **merger(fit),
    }


def merger(fit: Fit) -> dict[str, float]:
    """Merge the two largest makers of the last year.

    Returns:
        The mean rise in their prices, and its standard error. Both are NaN if the fit's prices,
        before or after, are no equilibrium.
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
    """Give one estimator's values in a table with the columns of automobile.csv."""
    return table.set_index(["estimator", "parameter"])["estimate"][estimator]
