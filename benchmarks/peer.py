"""The same GMM problems in PyBLP, for the benchmark and for tests."""

from typing import Any

import numpy as np
import pandas as pd
import pyblp

from blpmle.core.layout import Array
from blpmle.core.market.inversion import TOLERANCE
from replication.automobile import specification as automobile
from replication.simulation.design import Replication

pyblp.options.verbose = False
pyblp.options.weights_tol = np.inf  # importance weights do not sum to one


# PyBLP's defaults, a gradient of 1e-8 and inversions from the first δ, take it about twice as long.
GRADIENT = 1e-4
LOOSE: dict[str, Any] = {
    "optimization": pyblp.Optimization("l-bfgs-b", {"ftol": 0, "gtol": GRADIENT}),
    "iteration": pyblp.Iteration("squarem", {"atol": TOLERANCE}),
    "delta_behavior": "last",
}


def automobile_problem() -> pyblp.Problem:
    formulations = (
        pyblp.Formulation(automobile.DEMAND),
        pyblp.Formulation("1 + prices + hpwt + air + mpd + space"),
        pyblp.Formulation(automobile.COST),
    )
    return pyblp.Problem(
        formulations,
        automobile.products(),
        pyblp.Formulation("0 + I(1 / income)"),
        automobile.original_draws(),
        costs_type="log",
    )


def automobile_gmm(start: Array) -> tuple[Array, Array, float]:
    """Two-step GMM from θ: the estimates of (θ, β, γ), their standard errors, the gradient."""
    results = automobile_problem().solve(
        sigma=np.diag(np.insert(start[1:], 1, 0.0)),
        pi=np.c_[[0, -start[0], 0, 0, 0, 0]],
        costs_bounds=(0.001, None),
        W_type="clustered",
        se_type="clustered",
        initial_update=True,
        **LOOSE,
    )
    sigma, sigma_se = (np.delete(np.diag(m), 1) for m in (results.sigma, results.sigma_se))
    return (
        np.r_[-results.pi[1], sigma, results.beta.ravel(), results.gamma.ravel()],
        np.r_[results.pi_se[1], sigma_se, results.beta_se.ravel(), results.gamma_se.ravel()],
        results.projected_gradient_norm.item(),
    )


def simulated_problem(replication: Replication) -> Any:
    """A replication's problem, with the paper's instruments as PyBLP builds them."""
    sample = replication.sample
    products = {
        "market_ids": sample.market,
        "firm_ids": replication.truth.firm,
        "shares": sample.shares,
        "prices": sample.prices,
        "x": sample.cost[:, 1],
        "w": sample.cost[:, 2],
    }
    local = pyblp.build_differentiation_instruments(pyblp.Formulation("0 + x"), products)
    _, x, w = sample.cost.T
    exogenous = np.c_[sample.cost, x * x, w * w, x * w, local]
    products["fitted"] = exogenous @ np.linalg.lstsq(exogenous, sample.prices, rcond=None)[0]
    near = pyblp.build_differentiation_instruments(pyblp.Formulation("0 + fitted"), products)
    instruments = np.c_[exogenous, near]
    products["firm_ids"] = sample.firm
    products["demand_instruments"] = instruments[:, 2:]
    products["supply_instruments"] = instruments[:, 3:]
    agents = pd.concat(
        pd.DataFrame({"market_ids": t, "weights": weights, "nodes0": nodes[1], "nodes1": nodes[2]})
        for t, (nodes, weights) in enumerate(zip(sample.nodes, sample.weights, strict=True))
    )
    formulas = ("1 + x + prices", "0 + x + prices", "1 + x + w")
    return pyblp.Problem(
        tuple(map(pyblp.Formulation, formulas)),
        products,
        agent_data=agents,
        costs_type="log" if sample.form.log_costs else "linear",
    )


def step(problem: Any, start: Array, **options: Any) -> Any:
    """One GMM step of a simulated problem from θ, under our bounds."""
    return problem.solve(
        # PyBLP holds a σ that starts at zero, where we let it move.
        sigma=np.diag(np.maximum(start[1:], 1e-3)),
        beta=[None, None, -start[0]],
        beta_bounds=([-np.inf] * 3, [np.inf, np.inf, -1e-3]),
        costs_bounds=(0.001, None) if problem.costs_type == "log" else None,
        method="1s",
        **LOOSE,
        **options,
    )


def simulated_gmm(problem: Any, starts: Array) -> Any:
    """Our procedure: a first step from each start, and a second from the best of them."""
    first = [step(problem, start, check_optimality="gradient") for start in starts]
    best = min(first, key=lambda results: results.objective.item())
    return step(problem, theta(best), W=best.updated_W)


def theta(results: Any) -> Array:
    return np.r_[-results.beta[2], np.diag(results.sigma)]
