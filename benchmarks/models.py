"""The speed of demand alone, nests and the panel options. Each case yields lines of a report."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import pyblp

import blpmle
import peer
import workloads
from replication.panels import automobiles
from scaling import peak
from speed import PEER, around_peer, in_turn, timed
from workloads import DEMOGRAPHICS, FORMULAS, PI, SIGMA, TASTES

F = pyblp.Formulation


def cereal() -> Iterator[str]:
    """From Nevo's start, each side builds its problem, takes one step, and computes errors."""
    products = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION)
    agents = pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION)
    ours = workloads.cereal()

    def theirs() -> pyblp.ProblemResults:
        formulas = F("0 + prices", absorb="C(product_ids)"), F(TASTES)
        problem = pyblp.Problem(formulas, products, F(" + ".join(["0", *DEMOGRAPHICS])), agents)
        # The tutorial's optimiser, which allows a negative σ.
        options = peer.LOOSE | {"optimization": pyblp.Optimization("bfgs", {"gtol": 1e-4})}
        return problem.solve(np.diag(SIGMA), PI, method="1s", **options)

    with warnings.catch_warnings(action="ignore"):
        results, times = in_turn({"ours": ours, PEER: theirs}, around_peer(["ours"]))
    fit, other = results["ours"], results[PEER]
    np.testing.assert_allclose(
        [fit.objective, -fit.estimates["alpha"], fit.std_errors["alpha"]],
        [other.objective.item(), other.beta.item(), other.beta_se.item()],
        rtol=1e-4,
    )
    yield _against_peer(times)


def nested() -> Iterator[str]:
    """Two-step GMM for demand alone, from one start; then the likelihood, with and without
    nests."""
    table = blpmle.simulate(100, parameters={"rho": 0.5})
    nests = table.groupby(["market_ids", "nesting_ids"])["x"]
    sums = pyblp.build_blp_instruments(F("1 + x"), table).T
    columns = [table["w"], table["x"] ** 2, nests.transform("size"), nests.transform("sum"), *sums]
    data = table.assign(**{f"demand_instruments{k}": z for k, z in enumerate(columns)})

    def ours() -> blpmle.Fit:
        model = blpmle.Model(data, FORMULAS[0], None, FORMULAS[2], nests="nesting_ids")
        return model.fit_gmm({"sigma[x]": 1, "rho": 0.3}, 1, progress=False)

    def theirs() -> pyblp.ProblemResults:
        formulas, nodes = (F(FORMULAS[0]), F(FORMULAS[2])), pyblp.Integration("product", 9)
        # Without this bound its first step is to ρ = 0.99, from which its δ never recovers.
        problem = pyblp.Problem(formulas, data, integration=nodes)
        return problem.solve(1, rho=0.3, rho_bounds=(0, 0.8), **peer.LOOSE)

    def likelihood(nests: str | None) -> None:
        assert blpmle.Model(table, *FORMULAS, nests=nests).fit_mle(progress=False).converged

    runs = {"nests": partial(likelihood, "nesting_ids"), "none": partial(likelihood, None)}
    with warnings.catch_warnings(action="ignore"):
        results, times = in_turn({"ours": ours, PEER: theirs}, around_peer(["ours"]))
        seconds = in_turn(runs, [*runs] * 5)[1]
    other = results[PEER]
    np.testing.assert_allclose(
        results["ours"].estimates[:3],
        [-other.beta[2, 0], other.sigma.item(), other.rho.item()],
        1e-3,
    )
    yield f"GMM: {_against_peer(times)}"
    ratio = seconds["nests"] / seconds["none"]
    yield f"MLE: {seconds['nests']:.2f} s; {ratio:.1f} × that without nests"


def panels() -> Iterator[str]:
    """Effects with their correction, persistence and Student's law, against a default fit."""
    effects, truth = "market_ids + firm_ids", {"ar[xi]": 0.7, "ar[u]": 0.7, "df": 5}
    tables = [blpmle.simulate(30, parameters=truth, effects=effects, seed=n) for n in range(10)]

    def simulated(everything: bool) -> None:
        law = {"persistence": True, "shocks": "student"} if everything else {}
        for table in tables:
            model = blpmle.Model(table, *FORMULAS, absorb=effects if everything else None)
            assert model.fit_mle(**law, progress=False).converged

    def cars(everything: bool) -> None:
        absorbs, options = automobiles.STEPS["all" if everything else "paper"]
        assert automobiles.model("symmetric", absorbs).fit_mle(**options, progress=False).converged

    for name, case, turns in (("30 simulated markets", simulated, 3), ("automobiles", cars, 1)):
        runs = {"default": partial(case, False), "all": partial(case, True)}
        with warnings.catch_warnings(action="ignore"):
            times = in_turn(runs, ["default", *["all", "default"] * turns])[1]
        yield f"{name}: {times['all'] / times['default']:.1f} × a default fit"


def many_effects() -> Iterator[str]:
    """About 100,000 rows in 2,000 markets. Run alone, this case has the process's peak memory."""
    table = blpmle.simulate(2_000, 24, effects="market_ids")
    for products in (500, 5_000):
        table["product_ids"] = np.random.default_rng(0).integers(products, size=len(table))
        with warnings.catch_warnings(action="ignore"):
            model = blpmle.Model(table, *FORMULAS, absorb="product_ids + market_ids")
            for method in (model.fit_gmm, model.fit_mle):
                fit, seconds = timed(partial(method, progress=False))
                assert fit.converged
                yield f"{products:,} products, {fit.estimator}: {seconds:.0f} s, {peak():.2f} GB"


def screens() -> Iterator[str]:
    """A merger's screens against the merger itself, on 2,000 markets."""
    table = blpmle.simulate(2_000, firms=4, products=2)
    with warnings.catch_warnings(action="ignore"):
        fit = blpmle.Model(table, *FORMULAS).fit_mle(progress=False)
        runs = {"merger": partial(fit.merger, {2: 1}), "screens": fit.merger({2: 1}).screens}
        times = in_turn(runs, [*runs] * 5)[1]
    yield f"{times['screens']:.3f} s; {times['screens'] / times['merger']:.2f} × the merger"


def _against_peer(times: dict[str, float]) -> str:
    ours, theirs = times["ours"], times[PEER]
    return f"{ours:.2f} s, {PEER} {theirs:.1f} s; {theirs / ours:.1f} × PyBLP"
