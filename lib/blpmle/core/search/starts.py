"""The scale of each parameter, and starting points that need nothing from the user."""

import numpy as np

from blpmle.core.layout.sample import Array, Sample
from blpmle.core.search.centring import Centring


def natural_units(sample: Sample) -> Array:
    """For each θ_k, a value that moves utilities by about one, whatever the data's units.

    For α it is the value at which a typical consumer has a price elasticity of three.
    """
    return sample.remembered("natural units", _natural_units)


def _natural_units(sample: Sample) -> Array:
    form, squares = sample.form, sample.node_moments(2)
    log_slope = sample.average(lambda nodes: np.log(np.abs(nodes[0])))
    # A demographic's mean moves every consumer alike, which δ or α takes up.
    shifters = slice(1 + form.sigmas, None)
    variances = (squares - sample.node_moments(1) ** 2)[shifters]
    squares[shifters] = np.where(
        variances > 1e-12 * squares[shifters], variances, squares[shifters]
    )
    sizes = np.mean(sample.characteristics**2, axis=0)
    if form.lognormal:
        sizes[np.array(form.on_price)] = 4.0
    spread = np.sqrt(sizes * squares)
    units = 1 / np.where(spread > 0, spread, 1.0)
    price = sample.median_price or np.mean(np.abs(sample.prices))
    units[0] = 3 / (price * np.exp(log_slope))
    if form.nested:
        units[-1] = 0.4
    return units


def scattered_starts(sample: Sample, count: int, seed: int) -> Array:
    """(count, K) starts in natural units: a central one, then random ones around it."""
    units, sigmas = natural_units(sample), sample.form.sigmas
    draws = np.random.default_rng(seed).uniform(-1, 1, (count, len(units)))
    draws[:1] = 0
    starts = draws / 2
    starts[:, 0] = 3 ** draws[:, 0]
    starts[:, 1 : 1 + sigmas] = 0.7 * 4 ** draws[:, 1 : 1 + sigmas]
    starts[:, sample.form.copies] /= 4
    if sample.form.nested:
        starts[:, -1] = 1 + 0.75 * draws[:, -1]
    return Centring.of(sample).reversed().theta(starts * units)
