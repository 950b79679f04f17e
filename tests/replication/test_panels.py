"""The record of our own economies is what the code gives, and its statistics are right."""

import numpy as np
import pandas as pd
import pytest

from replication.panels import conduct, economies, exhibits, study
from replication.paths import RECORD


@pytest.mark.parametrize(
    ("work", "name", "file"),
    [
        *((economies.estimates, name, "panel_simulation.csv") for name in economies.ECONOMIES),
        (conduct.statistics, "modelled", "panel_conduct.csv"),
    ],
)
def test_a_replication_is_as_recorded(work, name, file):
    recorded = pd.read_csv(RECORD / file).query("economy == @name and replication == 2")
    ours = pd.DataFrame(study.replicate(work, (name, 2)))
    pd.testing.assert_frame_equal(ours, recorded.reset_index(drop=True), rtol=1e-3, atol=1e-4)


def test_failed_fits_are_counted_and_missing_errors_do_not_cover():
    columns = {
        "estimate": [1.1, 0.9, 1.4, 1.0, 50],
        "std_error": [0.1, 0.1, 0.1, np.nan, 0.1],
        "converged": [True] * 4 + [False],
    }
    fits = pd.DataFrame(columns).assign(economy="a", parameter="alpha", estimator="ours", truth=1)
    found = exhibits.statistics(fits).iloc[0][["bias", "rmse", "coverage", "failed"]]
    assert found.tolist() == pytest.approx([0.1, np.sqrt(0.18 / 4), 0.5, 1])
