"""Petrin's minivans beside PyBLP, at the settings of its tutorial."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyblp

from replication import minivans
from scaling import peak
from speed import timed

F = pyblp.Formulation
NONLINEAR = ["1", "I(-prices)", *minivans.RANDOM[1:], *minivans.TYPES]
PEOPLE = ["1", "I(low / income)", "I(mid / income)", "I(high / income)", "I(log(fs) * fv)"]
PEOPLE += ["age", "fs", "mid", "high"]


def against_pyblp() -> Iterator[str]:
    """Each side builds its problem, takes two steps from Petrin's start, and computes errors."""
    with warnings.catch_warnings(action="ignore"):
        fit, before = timed(lambda: minivans.tutorial_fit(minivans.model(minivans.products())))
        yield f"ours: {before:.1f} s, {peak():.2f} GB"
        other, seconds = timed(_by_pyblp)
        after = timed(lambda: minivans.tutorial_fit(minivans.model(minivans.products())))[1]
    ours = fit.estimates[[*minivans.SIGNED, "alpha", "gamma[log(q)]"]]
    theirs = np.r_[np.diag(other.sigma)[[0, *range(2, 7)]], other.pi[1, 1], other.gamma[-1]]
    yield f"objectives {fit.objective:.4f} and {other.objective.item():.4f}"
    yield f"largest gap in sigma, alpha and the slope in output: {np.abs(ours - theirs).max():.1e}"
    np.testing.assert_allclose(ours, theirs, atol=1e-3)
    np.testing.assert_allclose(fit.std_errors["alpha"], other.pi_se[1, 1], rtol=1e-3)
    mean = (before + after) / 2
    yield f"{mean:.1f} s, PyBLP {seconds:.0f} s; {seconds / mean:.0f} × PyBLP"


def _by_pyblp() -> pyblp.ProblemResults:
    problem = pyblp.Problem(
        (F(minivans.DEMAND), F(" + ".join(NONLINEAR)), F(minivans.COST)),
        pd.read_csv(pyblp.data.PETRIN_PRODUCTS_LOCATION),
        F(" + ".join(PEOPLE)),
        pd.read_csv(pyblp.data.PETRIN_AGENTS_LOCATION),
        costs_type="log",
    )
    alpha, *start = minivans.START.values()
    sigma, pi = np.zeros(len(NONLINEAR)), np.zeros((len(NONLINEAR), len(PEOPLE)))
    sigma[[0, *range(2, 7)]], pi[7:, 4] = start[2:8], start[8:]
    pi[1, 1:4] = alpha - np.r_[0, start[:2]]
    return problem.solve(
        np.diag(sigma),
        pi,
        optimization=pyblp.Optimization("bfgs", {"gtol": 1e-4}),
        iteration=pyblp.Iteration("squarem", {"atol": 1e-13}),
        se_type="clustered",
        W_type="clustered",
        micro_moments=_moments(),
        check_optimality="gradient",  # its Hessian would add 26 evaluations
    )


def _moments() -> list[pyblp.MicroMoment]:
    survey = pyblp.MicroDataset(
        "CEX", minivans.OBSERVATIONS, lambda t, p, a: np.ones((a.size, 1 + p.size))
    )

    def part(*names: str) -> pyblp.MicroPart:
        trait = next((PEOPLE.index(x) for x in names if x in PEOPLE), 0)
        kind = next((x for x in names if x not in PEOPLE), None)
        column = NONLINEAR.index(kind) if kind in NONLINEAR else 0
        return pyblp.MicroPart(
            " ".join(names),
            survey,
            lambda t, p, a: np.outer(
                a.demographics[:, trait], np.r_[kind is None, p.X2[:, column]]
            ),
        )

    table = minivans.survey()
    conditions = {given: part(given) for given in table["given"]}
    ratio = lambda v: v[0] / v[1], lambda v: [1 / v[1], -v[0] / v[1] ** 2]
    return [
        pyblp.MicroMoment(
            f"{mean} | {given}", value, [part(mean, given), conditions[given]], *ratio
        )
        for mean, given, value in table[["mean", "given", "value"]].to_numpy()
    ]
