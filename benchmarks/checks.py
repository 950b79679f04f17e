"""How often a fit's checks cry wolf, how often they catch a mistyped row, and what they cost."""

import time
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from unittest import mock

import numpy as np

import blpmle
from blpmle.checks import CHECKS
from blpmle.estimation.measurements import MEASUREMENTS
from replication.automobile import specification as automobile

FITS = 200

# The heading under which each costly measurement or check is timed. The rest are "others".
HEADINGS = {
    "influence_functions": "agreement",
    "against_gmm": "agreement",
    "simulation_errors": "draws",
}

# The codes of the warnings that count as each kind of alarm.
ALARMS = {
    "rows": {"influential-rows"},
    "equilibrium": {"no-equilibrium"},
    "nodes": {"too-few-nodes", "too-few-agents", "too-few-draws", "costs-on-floor"},
    "agreement": {"pricing-in-doubt", "distribution-in-doubt"},
    "unchecked": {"too-weak-to-test", "not-tested-against-gmm"},
    "dummies": {"dummies-within-markets", "many-dummies"},
    "errors": {"unmeasured-coefficients"},
}


def _model(products, log_costs: bool, random: str = "0 + x", **options) -> blpmle.Model:
    formulas = "1 + x + prices", "1 + x + w", random
    return blpmle.Model(products, *formulas, log_costs=log_costs, **options)


def _fit(model: blpmle.Model, method: str, **options) -> blpmle.Fit:
    with warnings.catch_warnings(action="ignore"):
        return getattr(model, f"fit_{method}")(progress=False, **options)


def false_alarms() -> Iterator[str]:
    """Correct models of 10, 20, 40 and 80 markets. One in five has a random price coefficient."""
    for log_costs in (False, True):
        raised = {"mle": Counter(), "gmm": Counter()}
        for seed in range(FITS):
            varying = seed % 5 == 0
            products = blpmle.simulate(
                10 * 2 ** (seed % 4),
                parameters={"sigma[prices]": 0.15 * varying},
                log_costs=log_costs,
                seed=seed,
            )
            model = _model(products, log_costs, "0 + x + prices" if varying else "0 + x")
            for method, counts in raised.items():
                codes = {warning.code for warning in _fit(model, method).warnings}
                kinds = [kind for kind, alarms in ALARMS.items() if alarms & codes]
                if kinds:
                    counts.update(["any", *kinds])
        for method, counts in raised.items():
            kinds = {kind: counts[kind] for kind in ALARMS if counts[kind]} or ""
            costs = "log" if log_costs else "linear"
            yield f"{method}, {costs} costs: {counts['any']} of {FITS} fits {kinds}"


def mistyped_rows() -> Iterator[str]:
    """Of the fits whose α some mistyped rows move by two standard errors, how many say so?"""
    moved = warned = exact = 0
    for seed in range(FITS):
        rng, log_costs = np.random.default_rng(seed), seed % 2 == 0
        products = blpmle.simulate(40, log_costs=log_costs, seed=seed)
        clean = _fit(_model(products, log_costs), "mle", starts=1)
        rows = rng.choice(len(products), rng.integers(1, 4), replace=False)
        column = rng.choice(["prices", "prices", "x", "w"])
        products.loc[rows, column] *= rng.choice([0.1, 0.3, 3, 10])
        fit = _fit(_model(products, log_costs), "mle")
        if abs(fit.estimates["alpha"] - clean.estimates["alpha"]) > 2 * clean.std_errors["alpha"]:
            named = set(fit.influence().query("flagged").index)
            moved += 1
            if named & set(rows):
                warned += 1
            if named == set(rows):
                exact += 1
    yield f"{moved} of {FITS} fits moved; {warned} name a mistyped row, and {exact} exactly those"


def cost() -> Iterator[str]:
    """The time spent measuring and checking a fit, against the rest of building and fitting."""
    spent = Counter()

    def clocked(function, consume=lambda result: result):
        def wrapper(argument):
            started = time.process_time()
            result = consume(function(argument))
            spent[HEADINGS.get(function.__name__, "others")] += time.process_time() - started
            return result

        return wrapper

    products, sampler = blpmle.simulate(30), blpmle.integration.importance()
    cases = {
        "30 simulated markets": (lambda: _model(products, False), 20),
        "the same, our sampler": (lambda: _model(products, False, integration=sampler), 4),
        "automobiles": (lambda: automobile.model(automobile.symmetric_draws()), 1),
        "the same, on our sampler": (lambda: automobile.sampled_model(sampler), 1),
    }
    with ExitStack() as patches, warnings.catch_warnings(action="ignore"):
        measurements = [clocked(measure) for measure in MEASUREMENTS]
        checks = [clocked(check, consume=list) for check in CHECKS]
        patches.enter_context(mock.patch("blpmle.estimation.finish.MEASUREMENTS", measurements))
        patches.enter_context(mock.patch("blpmle.checks.CHECKS", checks))
        for name, (build, repeats) in cases.items():
            spent.clear()
            started = time.process_time()
            for _ in range(repeats):
                _fit(build(), "mle")
            rest = time.process_time() - started - spent.total()
            parts = ", ".join(f"{part} {seconds / rest:.1%}" for part, seconds in spent.items())
            yield f"{name}: on top of {rest / repeats:.3f} s, {parts}"
