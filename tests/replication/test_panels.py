"""The record of our own economies is what the code gives, and its statistics are right."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from blpmle import Model, SolverError
from blpmle.side_by_side.fits import Fits
from replication.automobile import assumptions
from replication.panels import (
    automobiles,
    departure_exhibits,
    departures,
    economies,
    exhibits,
    study,
)
from replication.paths import RECORD
from replication.seeds import SEEDS


@pytest.mark.parametrize(
    ("work", "name", "file"),
    [
        *((economies.estimates, name, "panel_simulation.csv") for name in economies.ECONOMIES),
        (departures.estimates, "rising-20", "panel_departures.csv"),
        (departures.estimates, "cost_plus-150", "panel_departures.csv"),
    ],
)
def test_a_replication_is_as_recorded(work, name, file):
    recorded = pd.read_csv(RECORD / file).query("economy == @name and replication == 2")
    seed = SEEDS["departures" if work is departures.estimates else "panels"]
    ours = pd.DataFrame(study.replicate(work, seed, name, 2))
    pd.testing.assert_frame_equal(ours, recorded.reset_index(drop=True), rtol=1e-3, atol=1e-4)


def test_a_study_resumes_from_its_saved_blocks(tmp_path):
    first = study.run(departures.estimates, 0, ["none-20"], 1, tmp_path)
    (block,) = tmp_path.rglob("*.json")
    block.write_text(block.read_text().replace('"truth": 1.0', '"truth": 7.0'))
    more = study.run(departures.estimates, 0, ["none-20"], 2, tmp_path).query(
        "parameter == 'alpha'"
    )
    assert more.groupby("replication")["truth"].max().tolist() == [7, 1]
    assert more["estimate"].iloc[0] == first["estimate"].iloc[0]


def test_failed_fits_are_counted_and_left_out():
    columns = {
        "estimate": [1.1, 0.9, 1.4, 1.0, 50],
        "length": [0.4, 0.4, 0.4, np.nan, 0.4],
        "covered": [True, True, False, False, True],
        "converged": [True] * 4 + [False],
    }
    fits = pd.DataFrame(columns).assign(economy="a", parameter="alpha", estimator="ours", truth=1)
    found = exhibits.statistics(fits).iloc[0][["bias", "rmse", "coverage", "failed"]]
    assert found.tolist() == pytest.approx([0.1, np.sqrt(0.18 / 4), 0.5, 1])


def test_the_robust_interval_is_the_one_that_fit_all_advises():
    model, _ = departures.economy("none", 3, 20)
    _, lower, upper = model.fit_all(progress=False).advice.interval
    rows = pd.DataFrame(departures.estimates("none-20", 3)).set_index(["estimator", "parameter"])
    assert rows.loc[("gmm", "alpha"), "length"] == pytest.approx(upper - lower, rel=0.02)


def test_saved_work_is_filed_under_the_code_that_does_it(tmp_path):
    study.run(economies.estimates, 0, list(economies.ECONOMIES)[:1], 1, tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["economies"]


def test_the_pretest_takes_gmm_only_where_the_likelihood_is_rejected():
    fits = pd.read_csv(RECORD / "panel_departures.csv").assign(converged=True)
    fits["covered"] = fits["estimator"] == "gmm"
    cells = departure_exhibits.findings(fits)
    assert cells["pretest.alpha"].tolist() == cells["rejected"].tolist()


@pytest.mark.parametrize("run", [lambda: assumptions.fit_all(0), lambda: automobiles.fits(1)])
def test_an_unconverged_automobile_fit_stops_the_run(run, monkeypatch):
    optima = pd.DataFrame({"message": ["it ran out of steps"]})
    failed = SimpleNamespace(converged=False, estimator="mle", optima=optima)
    monkeypatch.setattr(Model, "fit_mle", lambda *_, **__: failed)
    monkeypatch.setattr(Model, "fit_all", lambda *_, **__: Fits({"Full ML": failed}, {}))
    with pytest.raises(SolverError, match="did not converge: it ran out"):
        run()
