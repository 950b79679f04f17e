"""The scale of each parameter, and starting points that need nothing from the user."""

import numpy as np

from blpmle.core.layout import Array, Sample
from blpmle.core.search.centring import Centring


def natural_units(sample: Sample) -> Array:
    """For each parameter, a change that moves utilities by about one, whatever the data's units.

    Searches state their steps and tolerances in these units.

    Args:
        sample: The data. Each block of θ works out its own units from them.

    Returns:
        The units, with shape (K,).
    """
    return sample.remembered("units", _units_by_block)


def _units_by_block(sample: Sample) -> Array:
    blocks = sample.form.blocks
    return np.hstack([block.units(sample) * np.ones(len(block.names)) for block in blocks])


def scattered_starts(sample: Sample, count: int, seed: int) -> Array:
    """A central start, followed by random starts around it.

    Args:
        sample: The data.
        count: The number of starts, including the central one.
        seed: The seed of the random starts.

    Returns:
        A value of θ in each row, with shape (count, K).
    """
    form = sample.form
    units = natural_units(sample)
    # Each block maps draws on (−1, 1) to its own starts, and zero to its central start.
    draws = np.random.default_rng(seed).uniform(-1, 1, (count, len(units)))
    draws[:1] = 0
    starts = np.hstack([block.starts(draws[:, form.place(block.kind)]) for block in form.blocks])
    # The blocks take α to be the price sensitivity of the average consumer.
    return Centring.of(sample).reversed().theta(starts * units)
