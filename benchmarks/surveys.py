"""Surveys of buyers and of second choices, and log price. Each case yields lines of a report."""

import os
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyblp

import blpmle
import peer
from replication import minivans
from replication.paths import RAW
from scaling import peak
from speed import PEER, around_peer, in_turn, timed
from workloads import CAR_COSTS, CAR_TASTES

F = pyblp.Formulation

# The course's two surveys are of buyers in these markets.
SURVEYED = ["C01Q1", "C01Q2"]
COURSE_SURVEYS = pd.DataFrame(
    {
        "mean": ["log_income", "1 - second(inside)", "mushy * second(mushy)"],
        "value": [7.9, 0.28, 0.31],
        "observations": [100, 200, 200],
        "sampled": "inside",
        "market_ids": "; ".join(SURVEYED),
    }
)
COURSE_TASTES = "1 + mushy + prices"
COURSE_SIGMA = [1.0, 1.0, 6.0]
COURSE_PI = [-0.3, 0.1, -6.0]
COURSE_DRAWS = 1_000
SERVINGS_PER_INHABITANT = 90


def course() -> Iterator[str]:
    """One step of GMM on the cereals of Mixtape-Sessions/Demand-Estimation, with both surveys.

    COURSE_CEREAL names a folder with that course's products and incomes, as cereal_course.csv and
    cereal_course_demographics.csv. The model is exactly identified, so the weights do not matter.
    """
    folder = os.environ.get("COURSE_CEREAL")
    if not folder:
        yield "Not run: COURSE_CEREAL does not name the folder of the course's data."
        return
    products, agents = course_data(Path(folder))

    def ours() -> blpmle.Fit:
        model = course_model(products, agents)
        start = dict(zip(model.parameters[1:], COURSE_SIGMA + COURSE_PI, strict=True))
        return model.fit_gmm(start, 1, steps=1, progress=False)

    runs = {"ours": ours, PEER: partial(_course_by_pyblp, products, agents)}
    with warnings.catch_warnings(action="ignore"):
        results, times = in_turn(runs, around_peer(["ours"]))
    fit, other = results["ours"], results[PEER]
    estimates = np.r_[-other.beta[0], np.diag(other.sigma), other.pi[:, 0]]
    std_errors = np.r_[other.beta_se[0], np.diag(other.sigma_se), other.pi_se[:, 0]]
    yield f"converged: {fit.converged} and {other.converged}"
    yield f"estimates differ by {np.max(abs(fit.estimates - estimates) / std_errors):.1e} errors"
    yield f"standard errors differ by a fraction {np.max(abs(fit.std_errors / std_errors - 1)):.1e}"
    np.testing.assert_allclose(fit.estimates / std_errors, estimates / std_errors, atol=0.01)
    ratio = times[PEER] / times["ours"]
    yield f"{times['ours']:.2f} s, {PEER} {times[PEER]:.0f} s; {ratio:.0f} × PyBLP"


def course_data(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The products with their instruments, and agents drawn from the course's incomes."""
    names = {"market": "market_ids", "product": "product_ids", "price_per_serving": "prices"}
    products = pd.read_csv(folder / "cereal_course.csv").rename(columns=names)
    incomes = pd.read_csv(folder / "cereal_course_demographics.csv").rename(columns=names)
    incomes["log_income"] = np.log(incomes.pop("quarterly_income"))
    agents = incomes.groupby("market_ids").sample(COURSE_DRAWS, replace=True, random_state=0)
    agents[["nodes0", "nodes1", "nodes2"]] = np.random.default_rng(0).normal(size=(len(agents), 3))
    agents["weights"] = 1 / COURSE_DRAWS

    market = products["market_ids"]
    mean_income = market.map(incomes.groupby("market_ids")["log_income"].mean())
    shifter = products["price_instrument"]
    distances = shifter.groupby(market).transform(lambda z: [np.sum((z - x) ** 2) for x in z])
    instruments = [shifter, mean_income * products["mushy"], mean_income * shifter, distances]
    return products.assign(
        shares=products["servings_sold"] / products["city_population"] / SERVINGS_PER_INHABITANT,
        **{f"demand_instruments{k}": z for k, z in enumerate(instruments)},
    ), agents


def course_model(products: pd.DataFrame, agents: pd.DataFrame) -> blpmle.Model:
    return blpmle.Model(
        products,
        "prices",
        random=COURSE_TASTES,
        agents=agents,
        demographics=dict.fromkeys(COURSE_TASTES.split(" + "), "log_income"),
        absorb="market_ids + product_ids",
        micro=COURSE_SURVEYS,
    )


def _course_by_pyblp(products: pd.DataFrame, agents: pd.DataFrame) -> pyblp.ProblemResults:
    formulas = F("0 + prices", absorb="C(market_ids) + C(product_ids)"), F(COURSE_TASTES)
    problem = pyblp.Problem(formulas, products, F("0 + log_income"), agents)
    incomes = pyblp.MicroDataset(
        "incomes", 100, lambda t, p, a: np.ones((a.size, p.size)), market_ids=SURVEYED
    )
    pairs = pyblp.MicroDataset(
        "pairs", 200, lambda t, p, a: np.ones((a.size, p.size, 1 + p.size)), market_ids=SURVEYED
    )

    def of_pairs(values: np.ndarray, agents: int) -> np.ndarray:
        return np.broadcast_to(values, (agents, *values.shape))

    parts = [
        pyblp.MicroPart("income", incomes, lambda t, p, a: a.demographics * np.ones(p.size)),
        pyblp.MicroPart(
            "nothing",
            pairs,
            lambda t, p, a: of_pairs(np.outer(p.X2[:, 0], np.r_[1, 0 * p.X2[:, 0]]), a.size),
        ),
        pyblp.MicroPart(
            "mushy",
            pairs,
            lambda t, p, a: of_pairs(np.outer(p.X2[:, 1], np.r_[0, p.X2[:, 1]]), a.size),
        ),
    ]
    values = COURSE_SURVEYS["value"]
    moments = [pyblp.MicroMoment(x.name, value, x) for x, value in zip(parts, values, strict=True)]
    return problem.solve(
        np.diag(COURSE_SIGMA),
        np.c_[COURSE_PI],
        method="1s",
        micro_moments=moments,
        check_optimality="gradient",
        **peer.LOOSE | {"optimization": pyblp.Optimization("bfgs", {"gtol": peer.GRADIENT})},
    )


def second_choice_memory() -> Iterator[str]:
    """Petrin's markets, evaluated without and then with second choices. Run this case alone."""
    table = minivans.products()
    rows = [
        ("second(mi)", "mi", 0.2),
        ("1 - second(inside)", "", 0.5),
        ("hpwt * second(hpwt)", "second(inside)", 0.2),
        ("firm_ids == second(firm_ids)", "high", 0.2),
        ("fs * abs(space - second(space))", "second(inside)", 0.5),
    ]
    second = pd.DataFrame(rows, columns=["mean", "given", "value"])
    second = second.assign(observations=5_000, sampled="inside")
    sizes = table["market_ids"].value_counts()
    agents = len(pd.read_csv(pyblp.data.PETRIN_AGENTS_LOCATION)) // len(sizes)
    whole = 8 * agents * np.sum(sizes**2) / 1e9
    yield f"one array of agents × products × products for every market would take {whole:.1f} GB"

    def evaluate(survey: pd.DataFrame) -> blpmle.Fit:
        fixed = minivans.START | {"gamma[log(q)]": 0.0}
        model = minivans.model(table, survey)
        return model.fit_gmm(fixed=fixed, bounds=minivans.SIGNED, steps=1, progress=False)

    surveys = {"first choices": minivans.survey()}
    surveys["with five of second choices"] = pd.concat([minivans.survey(), second])
    for name, survey in surveys.items():
        with warnings.catch_warnings(action="ignore"):
            seconds = timed(partial(evaluate, survey))[1]
        yield f"{name}: {seconds:.1f} s, and a peak of {peak():.2f} GB"


def log_price() -> Iterator[str]:
    """Default fits in logs, against the same model in levels.

    Each simulated data set comes from the form that is fitted. The automobiles are the same data.
    """
    forms = {
        "levels": ("prices", {}),
        "unit demand": ("log(prices)", {}),
        "expenditure": ("log(prices)", {"expenditure": True}),
    }
    cases = {
        "100 markets": partial(_simulated, {}),
        "with nests": partial(_simulated, {"nests": "segment"}),
        "with effects": partial(_simulated, {"absorb": "firm_ids + market_ids"}),
        "automobiles": _automobiles,
    }
    for case, build in cases.items():
        for method in ("fit_mle", "fit_gmm"):
            with warnings.catch_warnings(action="ignore"):
                runs = {
                    name: partial(_fit_each, build(*form), method) for name, form in forms.items()
                }
                fits, times = in_turn(runs, [*runs] * 3)
            ratios = ", ".join(f"{name} {times[name] / times['levels']:.2f} ×" for name in forms)
            failed = [name for name in forms if not all(fit.converged for fit in fits[name])]
            yield f"{case}, {method}: {times['levels']:.2f} s; {ratios}; not converged: {failed}"


def _fit_each(models: list[partial], method: str) -> list[blpmle.Fit]:
    return [getattr(model(), method)(progress=False) for model in models]


def _simulated(options: dict, price: str, form: dict) -> list[partial]:
    truth = {"alpha": 1.0, "beta[Intercept]": -2.0}
    if price != "prices":  # about the same elasticities and shares
        truth = {"alpha": 2.0 if form else 3.0, "beta[Intercept]": -2.7 if form else -1.7}
    models = []
    for seed in range(3):
        table = blpmle.simulate(100, seed=seed)
        table["segment"] = table["product_ids"] % 3
        formulas = f"1 + x + {price}", "1 + x + w", "0 + x"
        model = blpmle.Model(table, *formulas, **form, **options | {"absorb": None})
        parameters = pd.Series(table.attrs["parameters"] | truth | {"rho": 0.4})[model.parameters]
        shocks = np.random.default_rng(seed).normal(0, [0.4, 0.2], (len(table), 2))
        found = model.equilibrium(parameters, pd.DataFrame(shocks, columns=["xi", "u"]))
        models.append(partial(blpmle.Model, table.assign(**found), *formulas, **form, **options))
    return models


def _automobiles(price: str, form: dict) -> list[partial]:
    formulas = f"{CAR_TASTES} + {price}", CAR_COSTS, CAR_TASTES
    tables = pd.read_csv(RAW / "blp_products.csv"), pd.read_csv(RAW / "blp_agents.csv")
    return [partial(blpmle.Model, tables[0], *formulas, tables[1], log_costs=True, **form)]
