"""The record of our own economies is what the code gives, and its statistics are right."""

import numpy as np
import pandas as pd
import pytest

from replication.panels import departures, economies, exhibits, study
from replication.paths import RECORD
from replication.seeds import SEEDS


@pytest.mark.parametrize(
    ("work", "name", "file"),
    [
        *((economies.estimates, name, "panel_simulation.csv") for name in economies.ECONOMIES),
        *((departures.estimates, name, "panel_departures.csv") for name in ("rising", "cost_plus")),
    ],
)
def test_a_replication_is_as_recorded(work, name, file):
    recorded = pd.read_csv(RECORD / file).query("economy == @name and replication == 2")
    seed = SEEDS["departures" if work is departures.estimates else "panels"]
    ours = pd.DataFrame(study.replicate(work, seed, name, 2))
    pd.testing.assert_frame_equal(ours, recorded.reset_index(drop=True), rtol=1e-3, atol=1e-4)


def test_a_study_resumes_from_its_saved_blocks(tmp_path):
    first = study.run(departures.estimates, 0, ["few"], 1, tmp_path)
    (block,) = tmp_path.rglob("*.json")
    block.write_text(block.read_text().replace('"truth": 1.0', '"truth": 7.0'))
    more = study.run(departures.estimates, 0, ["few"], 2, tmp_path).query("parameter == 'alpha'")
    assert more.groupby("replication")["truth"].max().tolist() == [7, 1]
    assert more["estimate"].iloc[0] == first["estimate"].iloc[0]


def test_failed_fits_are_counted_and_left_out():
    columns = {
        "estimate": [1.1, 0.9, 1.4, 1.0, 50],
        "std_error": [0.1, 0.1, 0.1, np.nan, 0.1],
        "covered": [True, True, False, False, True],
        "converged": [True] * 4 + [False],
    }
    fits = pd.DataFrame(columns).assign(economy="a", parameter="alpha", estimator="ours", truth=1)
    found = exhibits.statistics(fits).iloc[0][["bias", "rmse", "coverage", "failed"]]
    assert found.tolist() == pytest.approx([0.1, np.sqrt(0.18 / 4), 0.5, 1])


def test_every_recorded_automobile_fit_converged():
    converged = pd.read_csv(RECORD / "panel_automobiles.csv")["converged"]
    assert set(converged) == {True}
