"""Persistence follows the calendar, in each place, or says that it cannot."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import blpmle
from blpmle import InputError

LASTING = {"ar[xi]": 0.8, "ar[u]": 0.8}


@pytest.fixture(scope="module")
def data():
    return blpmle.simulate(60, 3, 2, parameters=LASTING, seed=4)


@pytest.fixture(scope="module")
def persist(build):
    return lambda table, **x: build(table, random=None, **x).fit_mle(starts=1, persistence=True)


@pytest.mark.parametrize("option", ["market_ids", "periods"])
@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y", "%G-W%V"])
def test_dates_give_the_fit_of_their_numbers(persist, data, spelling, option, tmp_path):
    days = pd.date_range("2019-01-07", periods=60, freq="7D")[data["market_ids"] - 1]
    table = data.assign(**{option: days.strftime(spelling)})
    fit = persist(table, periods=None if option == "market_ids" else option)
    assert_allclose(fit.estimates, persist(data).estimates, rtol=1e-5)
    fit.save(tmp_path / "fit")
    loaded = blpmle.load(tmp_path / "fit")
    assert_allclose(loaded.model.fit_mle(persistence=True).estimates, fit.estimates, rtol=1e-5)


@pytest.mark.parametrize("ids", [["year", "country"], ["country", "year"], "label"])
def test_each_place_has_series_of_its_own(persist, build, data, ids):
    other = blpmle.simulate(60, 3, 2, parameters=LASTING, seed=5)
    both = pd.concat([data.assign(country="DE"), other.assign(country="FR")], ignore_index=True)
    both["year"] = both.pop("market_ids") + 1950
    both["label"] = both["country"] + "-" + both["year"].astype(str)
    options = {"columns": {"market_ids": ids}}
    fit = persist(both, **options)
    stated = persist(both, **options, series=["product_ids", "country"], periods="year")
    assert_allclose(fit.estimates, stated.estimates, rtol=1e-6)
    assert "in each of 2 places" in str(fit)
    found = build(both, random=None, **options).fit_mle().diagnose(False).serial_correlation
    assert found.loc["u", "correlation"] > 0.6


def test_an_unknown_order_stops_only_what_needs_it(persist, build, data):
    names = ["".join(letters) for letters in np.random.default_rng(0).choice([*"bcghkl"], (60, 7))]
    table = data.assign(market_ids=np.array(names)[data["market_ids"] - 1])
    with pytest.raises(InputError, match=r"order of the periods.*give `periods`"):
        persist(table)
    checks = build(table, random=None).fit_mle().diagnose(False)
    assert checks.serial_correlation is None
    assert "not checked: The order of the periods" in str(checks)
    ordered = table.assign(market_ids=pd.Categorical(table["market_ids"], names, ordered=True))
    assert_allclose(persist(ordered).estimates, persist(data).estimates, rtol=1e-5)
