"""PyBLP's results for a model of `blpmle.simulate`'s columns, and densities built from them."""

import numpy as np
import pandas as pd
import pyblp
from scipy import stats

pyblp.options.verbose = False
F = pyblp.Formulation
EXACT = pyblp.Iteration("squarem", {"atol": 1e-14, "max_evaluations": 50_000})
TIGHT = pyblp.Optimization("l-bfgs-b", {"gtol": 1e-9, "ftol": 0})
FIXED_POINT = pyblp.Iteration("simple", {"atol": 1e-13, "max_evaluations": 100_000})


def instrumented(table):
    sums = pyblp.build_blp_instruments(F("1 + x + w"), table)
    columns = [table["w"], table["w"] ** 2, table["x"] ** 2, table["x"] * table["w"], *sums.T[:3]]
    if "nesting_ids" in table:
        nests = table.groupby(["market_ids", "nesting_ids"])
        columns += [nests["x"].transform("size"), nests["x"].transform("sum")]
    demand = {f"demand_instruments{k}": z for k, z in enumerate(columns)}
    return table.assign(**demand, supply_instruments0=sums[:, 0], supply_instruments1=sums[:, 1])


def problem(table, random="0 + x", cost=None, absorb=(None, None), points=9, **options):
    demand = F("0 + x + prices", absorb=absorb[0]) if absorb[0] else F("1 + x + prices")
    costs = cost and (F("0 + x + w", absorb=absorb[1]) if absorb[1] else F(cost))
    integration = pyblp.Integration("product", points) if random else None
    formulas = demand, random and F(random), costs
    return pyblp.Problem(formulas, table, integration=integration, **options)


def start(fit, supply):
    """The arguments of `solve` that put it at a fit's nonlinear parameters."""
    theta, given = fit.estimates, {}
    if "sigma[x]" in theta:
        given["sigma"] = np.diag(theta.filter(like="sigma"))
    elif "sigma[x, x]" in theta:
        lower = [theta["sigma[prices, x]"], theta["sigma[prices, prices]"]]
        given["sigma"] = np.array([[theta["sigma[x, x]"], 0], lower])
    if "rho" in theta:
        given["rho"] = theta["rho"]
    if supply:
        given["beta"] = [np.nan] * len(theta.filter(like="beta")) + [-theta["alpha"]]
    return given | {"iteration": EXACT}


def at(fit, table, **options):
    """PyBLP's δ, costs and derivatives at a fit's θ. They do not depend on the effects."""
    given = start(fit, True) | {"beta": [np.nan, np.nan, -fit.estimates["alpha"]]}
    solve = problem(instrumented(table), cost="1 + x + w", **options).solve
    return solve(**given, optimization=pyblp.Optimization("return"), method="1s")


def log_jacobian(results, table):
    """Σ log |d(s, p) / d(δ, c)|, from the slopes of shares in δ and from pass-through."""
    total, problem = 0.0, results.problem
    for market in table["market_ids"].unique():
        p = results.compute_probabilities(market_id=market)
        rows = table[table["market_ids"] == market]
        w = (
            problem.agents.weights[problem.agents.market_ids[:, 0] == market, 0]
            if problem.I
            else [1]
        )
        slopes = np.diag(p @ w) - (p * w) @ p.T
        if results.rho.size:
            rho, nests = results.rho.item(), rows["nesting_ids"].to_numpy()
            same = nests[:, None] == nests
            slopes += rho / (1 - rho) * (np.diag(p @ w) - same * ((p * w) @ (p / (same @ p)).T))
        passthrough = results.compute_passthrough(market_id=market)
        total += np.linalg.slogdet(slopes)[1] + np.linalg.slogdet(passthrough)[1]
    return total


def shock_density(table, shocks, ar, df, scale):
    """The log density of the shocks, row by row from its definition."""
    frame = table[["product_ids", "market_ids"]].assign(row=range(len(table)))
    frame = frame.assign(period=frame["market_ids"].rank(method="dense")).sort_values("period")
    before = frame.groupby("product_ids")[["period", "row"]].shift()
    gaps, total = (frame["period"] - before["period"]).fillna(np.inf), 0.0
    for gap, rows in frame.groupby(gaps if np.any(ar) else pd.Series(np.inf, frame.index)):
        decay = np.zeros(2) if gap == np.inf else np.asarray(ar) ** gap
        spread = scale * (1 - np.outer(decay, decay)) / (1 - np.outer(ar, ar))
        earlier = shocks[before.loc[rows.index, "row"].fillna(0).astype(int)]
        law = (
            stats.multivariate_t(None, spread, df)
            if df
            else stats.multivariate_normal(None, spread)
        )
        total += np.sum(law.logpdf(shocks[rows["row"]] - decay * earlier))
    return total
