"""Fits from the raw data, each made once."""

import pandas as pd
import pytest

from replication.automobile import estimates
from replication.automobile.specification import original_draws, specification, symmetric_draws
from replication.paths import PUBLISHED


@pytest.fixture(scope="session")
def original():
    return specification(original_draws())


@pytest.fixture(scope="session")
def symmetric():
    return specification(symmetric_draws())


@pytest.fixture(scope="session")
def printed():
    return pd.read_csv(PUBLISHED / "automobile.csv", index_col=["estimator", "parameter"])


@pytest.fixture(scope="session")
def gmm_cg(original):
    return estimates.gmm_cg(original)
