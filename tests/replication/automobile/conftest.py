"""Fits from the raw data, each made once."""

import pandas as pd
import pytest

from replication.automobile import estimates
from replication.automobile.specification import model, original_draws, symmetric_draws
from replication.paths import PUBLISHED


@pytest.fixture(scope="session")
def original():
    return model(original_draws())


@pytest.fixture(scope="session")
def symmetric():
    return model(symmetric_draws())


@pytest.fixture(scope="session")
def table():
    return pd.read_csv(PUBLISHED / "automobile.csv", index_col=["estimator", "parameter"])


@pytest.fixture(scope="session")
def first_step(original):
    return estimates.gmm_cg(original, steps=1)


@pytest.fixture(scope="session")
def gmm_cg(original):
    return estimates.gmm_cg(original)
