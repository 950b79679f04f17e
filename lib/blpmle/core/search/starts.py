"""The scale of each parameter, and starting points that need nothing from the user."""

import numpy as np

from blpmle.core.layout import Array, Sample
from blpmle.core.search.centring import Centring


def natural_units(sample: Sample) -> Array:
    """For each θ_k, a value that moves utilities by about one, whatever the data's units."""
    return sample.remembered(
        "units", lambda s: np.hstack([b.units(s) * np.ones(len(b.names)) for b in s.form.blocks])
    )


def scattered_starts(sample: Sample, count: int, seed: int) -> Array:
    """(count, K) starts: a central one, then random ones around it."""
    units, form = natural_units(sample), sample.form
    draws = np.random.default_rng(seed).uniform(-1, 1, (count, len(units)))
    draws[:1] = 0
    starts = np.hstack([block.starts(draws[:, form.place(block.kind)]) for block in form.blocks])
    return Centring.of(sample).reversed().theta(starts * units)
