"""What ignoring markups costs. The case yields lines of a report."""

import warnings
from collections.abc import Iterator
from itertools import product

import pandas as pd

import blpmle
from replication.panels.departures import SIZES
from replication.panels.economies import COST, DEMAND

SEEDS = range(20_000, 20_200)


def without_markups(seeds: range = SEEDS) -> Iterator[str]:
    """Bias and coverage of the likelihood at `markup_scale=0`, when prices are Bertrand's."""
    warnings.simplefilter("ignore", blpmle.BLPWarning)
    for markets, random in product(SIZES, (None, "0 + x")):
        intervals = []
        for seed in seeds:
            parameters = {} if random else {"sigma[x]": 0}
            table = blpmle.simulate(markets, parameters=parameters, seed=seed)
            fit = blpmle.Model(table, DEMAND, COST, random, markup_scale=0).fit_mle(progress=False)
            intervals.append(fit.confidence_intervals().assign(converged=fit.converged))
        for name in ("alpha", "sigma[x]", "beta[Intercept]", "beta[x]"):
            if name not in fit.estimates:
                continue
            found = pd.DataFrame([each.loc[name] for each in intervals])
            truth = table.attrs["parameters"][name]
            covers = found["converged"] & (found["lower"] <= truth) & (truth <= found["upper"])
            yield (
                f"{markets} markets, {'random coefficient' if random else 'plain logit'}, {name}: "
                f"bias {found['estimate'].mean() - truth:.3f}, covers {covers.mean():.1%}"
            )
