"""What a saved fit keeps: its model as it was built, its warnings, and the keys of each format."""

import dataclasses
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import blpmle
from blpmle import InputError
from blpmle.arguments import Call, Variable
from blpmle.core.layout import Effects
from blpmle.core.search.status import Status
from blpmle.errors import Argument, Notice
from blpmle.parameters import BLOCKS
from blpmle.storage import archive, upgrades
from economies import economy

HERE = Path(__file__).parent


def assert_same(found, expected):
    """Compares two specifications field by field. A saved one has groupings for the table."""
    if dataclasses.is_dataclass(expected):
        for name in {field.name for field in dataclasses.fields(expected)} - {"table", "groupings"}:
            assert_same(getattr(found, name), getattr(expected, name))
    elif isinstance(expected, Effects):
        assert_same(found.factors, expected.factors)
    elif isinstance(expected, Mapping | pd.DataFrame):
        assert list(found) == list(expected)
        for key in expected:
            assert_same(found[key], expected[key])
    elif isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    else:
        assert_array_equal(found, expected)


def with_features(*names):
    return economy(names, seed=0).model()


def with_sampler():
    market = economy([], seed=0)
    options = market.options | {"integration": blpmle.integration.importance(32)}
    return blpmle.Model(**market.tables, **options)


MODELS = {
    "plain": with_features,
    "absorb and log costs": lambda: with_features("absorb", "log_costs"),
    "conduct and output": lambda: with_features("conduct", "output"),
    "micro moments": lambda: with_features("micro"),
    "importance sampler": with_sampler,
}
QUICK = {"starts": 1, "steps": 1}
FITS = {
    "no supply": lambda model: model.fit_gmm(supply=False, **QUICK),
    "exogenous prices": lambda model: model.fit_gmm(exogenous_prices=True, **QUICK),
    "expected prices": lambda model: model.fit_gmm(
        supply=False, optimal_instruments=model.fit_gmm(**QUICK)
    ),
}


@pytest.mark.parametrize("way", FITS)
@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_fit_has_the_model_as_it_was(name, way, tmp_path):
    model = MODELS[name]()
    fit = FITS[way](model)
    fit.save(tmp_path / "first")
    loaded = blpmle.load(tmp_path / "first")
    assert_same(loaded.model._specification, model._specification)
    assert str(loaded) == str(fit)
    loaded.save(tmp_path / "second")
    assert (tmp_path / "second").read_bytes() == (tmp_path / "first").read_bytes()


def test_the_loaded_model_gives_the_same_fits(build, mle, gmm, tmp_path):
    build().fit_gmm(supply=False, optimal_instruments=mle).save(tmp_path / "fit")
    model = blpmle.load(tmp_path / "fit").model
    assert_allclose(model.fit_mle().estimates, mle.estimates, rtol=1e-9)
    assert_allclose(model.fit_gmm().estimates, gmm.estimates, rtol=1e-9)


def test_least_squares_leaves_a_model_of_demand_without_instruments(build, tmp_path):
    model = build(cost=None, random=None, nests="firm_ids")
    fit = model.fit_gmm(exogenous_prices=True)
    fit.save(tmp_path / "fit")
    refit = blpmle.load(tmp_path / "fit").model.fit_gmm(exogenous_prices=True)
    assert_allclose(refit.estimates, fit.estimates, rtol=1e-9)


def test_a_file_of_version_6_opens_with_the_cost_side_that_its_fit_left_out():
    fit = blpmle.load(HERE / "version-6.fit")
    assert "kappa" not in fit.estimates
    assert "expected_prices" in fit._spec.demand_instruments
    first = fit.model.fit_mle(starts=1)
    assert {"kappa", "gamma[shares]"} <= set(first.estimates.index)
    refit = fit.model.fit_gmm(supply=False, optimal_instruments=first)
    assert_allclose(fit.estimates, refit.estimates, rtol=1e-3)
    assert_allclose(fit.std_errors, refit.std_errors, rtol=1e-2)


def test_an_older_file_says_that_it_lacks_the_cost_side(tmp_path):
    old = blpmle.load(HERE / "version-5-no-supply.fit")
    old.save(tmp_path / "again")
    for fit in (old, blpmle.load(tmp_path / "again")):
        model = fit.model
        for needs_costs, arguments in [
            (model.fit_mle, {}),
            (model.fit_gmm, {"uncorrelated": True}),
            (model.equilibrium, {"parameters": {"gamma[w]": 1.0}, "shocks": fit.residuals()}),
        ]:
            with pytest.raises(InputError, match="kept only the demand side"):
                needs_costs(**arguments)
        assert any("kept only the demand side" in x for x in model.fit_gmm().warnings)
        refit = model.fit_gmm(supply=False)
        assert [warning.code for warning in refit.warnings] == ["weak-instruments"]
        assert "the first-stage F statistic is 8.2," in fit.warnings[0]
        assert refit.first_stage == pytest.approx(fit.first_stage)
        assert_allclose(refit.estimates, fit.estimates, rtol=1e-5)


def test_an_older_model_of_demand_alone_has_lost_nothing():
    with pytest.raises(InputError, match="needs a Model with a `cost`"):
        blpmle.load(HERE / "version-5-demand-alone.fit").model.fit_mle()


def test_warnings_keep_their_codes_and_mentions(mle, tmp_path):
    refit = Call("model.fit_gmm", [Argument("optimal_instruments", Variable("fit"))])
    mentions = (refit, Argument("columns", {"prices": "p"}), Argument("integration", Call("f")))
    notice = Notice("a-code", f"Try {refit}.", mentions)
    spec = dataclasses.replace(mle._spec, warnings=[notice], likelihood_warnings=[notice])
    result = dataclasses.replace(mle._result, warnings=[notice])
    archive.save(tmp_path / "fit", spec, spec, result)

    loaded = blpmle.load(tmp_path / "fit")
    found = [*loaded.warnings, *loaded.model._specification.likelihood_warnings]
    assert len(found) == 3
    for warning in found:
        assert (warning, warning.code, warning.mentions) == (notice, "a-code", mentions)
        assert list(map(str, warning.mentions)) == list(map(str, mentions))


@pytest.mark.parametrize("path", sorted(HERE.glob("version-[1-5]*.fit")), ids=lambda x: x.stem)
def test_an_older_file_opens_whole_and_its_warnings_get_a_code(path, tmp_path):
    header = json.loads(members_of(path)["fit.json"])
    texts = header["model"]["warnings"] + header["result"]["warnings"]
    fit = blpmle.load(path)
    assert [x for x in fit.warnings if x.code == "saved-without-code"] == texts
    assert {x.code for x in fit.warnings} <= {"saved-without-code", "saved-order-of-periods"}

    fit.save(tmp_path / "again")
    again = blpmle.load(tmp_path / "again")
    assert_same(again._spec, fit._spec)
    assert [x.code for x in again.warnings] == [x.code for x in fit.warnings]
    assert str(again) == str(fit)


def test_every_key_of_a_file_of_version_6_is_still_written(tmp_path):
    """If this fails after a field was renamed, list the field in its class's `stored_as`."""
    blpmle.load(HERE / "version-6.fit").save(tmp_path / "again")
    stored, written = members_of(HERE / "version-6.fit"), members_of(tmp_path / "again")
    assert written.keys() >= stored.keys()
    written_header = json.loads(written["fit.json"])
    for key, entry in json.loads(stored["fit.json"]).items():
        assert key in written_header
        if isinstance(entry, dict):
            assert written_header[key].keys() >= entry.keys()


@pytest.mark.parametrize("entry", ["model", "form", "settings", "result"])
def test_an_unknown_key_is_refused_and_not_dropped(entry, tmp_path):
    members = members_of(HERE / "version-6.fit")
    header = json.loads(members["fit.json"])
    header[entry]["renamed"] = 1
    write(tmp_path / "fit", members | {"fit.json": json.dumps(header)})
    with pytest.raises(InputError, match=r"unknown \w+ 'renamed'"):
        blpmle.load(tmp_path / "fit")


def test_the_names_that_files_hold_still_exist():
    statuses = {*upgrades.STATUS_BY_WORDS.values(), "UNSETTLED", "TOO_STEEP"}
    assert statuses <= Status.__members__.keys()
    tastes = {"alpha", "sigma", "correlation", "pi", "matches"}
    assert tastes | {"nests", "subnests", "conduct", "output"} <= {block.kind for block in BLOCKS}


def test_the_models_own_arrays_are_guarded_too(tmp_path):
    members = members_of(HERE / "version-6.fit")
    cost = "original/cost.npy"
    for damaged, message in [
        (members | {cost: bytes(2_000_000)}, "has 2,000,000 bytes, and the limit"),
        (members | {"original/extra.npy": bytes(2_000_000)}, "no part of a fit"),
        (members | {cost: members["prices.npy"]}, "do not agree"),
        ({name: data for name, data in members.items() if name != cost}, "lacks original/cost"),
    ]:
        write(tmp_path / "fit", damaged)
        with pytest.raises(InputError, match=message):
            blpmle.load(tmp_path / "fit")


def test_a_model_that_equals_its_fits_is_stored_once(mle, tmp_path):
    mle.save(tmp_path / "fit")
    assert not any(name.startswith("original/") for name in members_of(tmp_path / "fit"))


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def write(path, members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
