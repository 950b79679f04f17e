import warnings

import numpy as np
import pandas as pd
import pytest

import blpmle
from blpmle.errors import InputError


@pytest.fixture
def products():
    """Three markets of eight products: rows 0-7 in 1971, 8-15 in 1972 and 16-23 in 1973."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "market_ids": np.repeat([1971, 1972, 1973], 8),
            "firm_ids": np.tile([1, 1, 2, 3], 6),
            "shares": rng.uniform(0.01, 0.1, 24),
            "prices": rng.uniform(900, 30_000, 24).round(2),
            "x": rng.uniform(0.1, 2, 24),
            "z": rng.normal(size=24),
            "w": rng.integers(1_000, 5_000, 24),
            "region": ["EU", "NA", "JP"] * 8,
        }
    )


@pytest.fixture
def agents():
    """Four agents a market, with the markets interleaved."""
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "market_ids": [1971, 1972, 1973] * 4,
            "weights": 0.25,
            "nodes0": rng.normal(size=12),
            "nodes1": rng.normal(size=12),
            "income": rng.uniform(10, 90, 12),
            "age": rng.uniform(20, 70, 12),
        }
    )


@pytest.fixture
def build(products):
    def build(data=products, demand="1 + x + prices", cost="1 + x + w", **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", blpmle.BLPWarning)
            return blpmle.Model(data, demand, cost, **options)._specification

    return build


@pytest.fixture
def refusal(build):
    """The message with which a model is refused."""

    def refusal(*args, **options):
        with pytest.raises(InputError) as caught:
            build(*args, **options)
        return str(caught.value)

    return refusal
