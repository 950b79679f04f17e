"""Summaries, LaTeX and saved fits."""

import inspect
import json
import math
import os
import zipfile
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import blpmle
from blpmle import InputError
from blpmle.core.likelihood import Likelihood
from blpmle.reporting import latex
from blpmle.reporting.report import Report, number

# Text that means something to a terminal, to HTML and to LaTeX.
MARKED_UP = "<b>50%_&$\\input{x}\x1b[2J"

seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)


def test_the_summary_holds_each_estimate_in_both_forms(mle, gmm):
    for fit, fact in [(mle, mle.log_likelihood), (gmm, gmm.hansen_j.statistic)]:
        assert str(fit) == str(fit.summary())
        for text in (str(fit), fit._repr_html_()):
            assert f"{fact:.3f}" in text
            assert all(f"{x:.4f}" in text for x in [*fit.estimates, *fit.std_errors])


def test_text_from_the_data_is_escaped(build, table):
    kinds = np.where(table["firm_ids"] == 1, f"z{MARKED_UP}", "a")
    fit = build(table.assign(kind=kinds), random=None, cost="1 + w + kind").fit_mle()
    assert "<b>" not in fit._repr_html_()
    assert "z&lt;b&gt;50%_&amp;" in fit._repr_html_()
    assert r"z\textless{}b\textgreater{}50\%\_\&\$\textbackslash{}input\{x\}" in fit.to_latex()
    assert "\x1b" not in str(fit) + fit.to_latex()


def test_every_field_of_a_report_stays_text():
    text = MARKED_UP
    report = Report(text, [(text, text)], [text, text], [[text, text]], [text])
    assert "\x1b" not in repr(report) + report._repr_html_()
    assert repr(report).count(r"<b>50%_&$\input{x}\x1b[2J") == 8
    assert report._repr_html_().count(r"&lt;b&gt;50%_&amp;$\input{x}\x1b[2J") == 8


def test_wide_characters_line_up_in_any_column():
    report = Report("Cars", [], ["", "日本"], [["車", "1.00"], ["car", "2"]])
    assert repr(report).splitlines()[2:] == ["      日本", "-" * 10, "車    1.00", "car      2"]


def test_latex_escapes_every_cell_that_is_not_markup():
    header = ["R&D", latex.Markup(r"$\alpha$")]
    rows = [["[1]", latex.math_number(-1.5e-12, 3, "({})")], ["*", "$x$"], ["short"]]
    assert latex.tabular(header, [rows]).splitlines()[2:-2] == [
        r"R\&D & $\alpha$ \\",
        r"\midrule",
        r"{}[1] & ($-1.50 \times 10^{-12}$) \\",
        r"{}* & \$x\$ \\",
        r"short & \\",
    ]


def test_each_method_of_a_fit_documents_its_arguments_and_its_result():
    for name, member in inspect.getmembers(blpmle.Fit):
        if name.startswith("_"):
            continue
        documentation = inspect.getdoc(member)
        assert documentation, name
        if isinstance(member, property):
            continue
        signature = inspect.signature(member)
        for argument in signature.parameters.keys() - {"self"}:
            assert f"\n    {argument}: " in documentation, (name, argument)
        assert ("Returns:" in documentation) == (signature.return_annotation is not None), name


@seeded
@given(st.floats(allow_nan=False, allow_infinity=False, min_value=-1e300, max_value=1e300))
def test_a_printed_number_keeps_two_digits_in_any_units(value):
    assert math.isclose(float(number(value)), value, rel_tol=0.051)


def everything(fit):
    """Return much of what a fit can compute, in a form that compares exactly."""
    frames = [
        fit.estimates,
        fit.covariance,
        fit.optima,
        fit.costs(),
        fit.passthrough(2),
        fit.consumer_surplus(),
        fit.merger({1: 2}).price_effects(),
        fit.residuals(),
    ]
    texts = repr(fit), fit.to_latex(), repr(fit.diagnose()), fit.mean_elasticity()
    return [frame.to_csv() for frame in frames], texts


@pytest.mark.parametrize("method", ["fit_mle", "fit_gmm"])
def test_a_loaded_fit_does_all_that_the_original_does(build, table, method, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    sizes = rng.integers(5, 9, 20)
    agents = pd.DataFrame({"market_ids": np.repeat(np.arange(1, 21), sizes)})
    agents = agents.assign(
        nodes0=rng.normal(size=len(agents)), income=rng.uniform(1, 2, len(agents))
    )
    firms = {t: rows["firm_ids"].to_numpy() for t, rows in table.groupby("market_ids")}
    ownership = {t: np.where(f[:, None] == f, 1, 0.1 * (f == 1)) for t, f in firms.items()}
    products = table.assign(clustering_ids=table.index // 3)
    model = build(products, agents=agents, income="income", ownership=ownership)
    fit = getattr(model, method)(starts=1)
    fit.save(tmp_path / "first")

    monkeypatch.setattr(formulaic.Formula, "__new__", lambda *_, **__: pytest.fail("a formula ran"))
    loaded = blpmle.load(tmp_path / "first")
    assert everything(loaded) == everything(fit)
    assert getattr(loaded.model, method)(starts=1).estimates.equals(fit.estimates)
    loaded.save(tmp_path / "second")
    assert (tmp_path / "second").read_bytes() == (tmp_path / "first").read_bytes()


@pytest.mark.parametrize(
    "make",
    [
        lambda n: pd.Index([f"車 {k}" for k in range(n)], name="car"),
        lambda n: pd.Index([k if k % 2 else str(k) for k in range(n)]),
        lambda n: pd.MultiIndex.from_arrays([np.arange(n) / 7, np.arange(n) % 2 == 0]),
        lambda n: pd.date_range("2020", periods=n, tz="Europe/Paris"),
        lambda n: pd.period_range("2020Q1", periods=n, freq="Q"),
        lambda n: pd.Index(pd.date_range("2020", periods=n).date),
        lambda n: pd.date_range("2020", periods=n, tz="Asia/Tokyo"),
        lambda n: pd.to_timedelta(range(n), unit="D"),
        lambda n: pd.CategoricalIndex(pd.date_range("2020", periods=n)[::-1], ordered=True),
        lambda n: pd.MultiIndex.from_arrays([pd.date_range("2020", periods=n).date, range(n)]),
        lambda n: pd.interval_range(0, n),
    ],
)
def test_the_index_survives_saving(build, table, make, tmp_path):
    index = make(len(table))
    build(table.set_axis(index), random=None).fit_mle(starts=1).save(tmp_path / "fit")
    loaded = blpmle.load(tmp_path / "fit").costs().index
    assert loaded.tolist() == index.tolist()
    assert loaded.dtype == index.dtype
    assert loaded.names == index.names


def test_a_variant_of_the_likelihood_is_never_mistaken_for_it(build, tmp_path):
    class Variant(Likelihood):
        log_cost_term = False

    fit = build(random=None, log_costs=True).fit_mle(likelihood=Variant)
    fit.save(tmp_path / "fit")
    assert "variant Variant" in repr(blpmle.load(tmp_path / "fit"))
    with pytest.raises(InputError, match="holds no code"):
        blpmle.load(tmp_path / "fit").lr_test({"alpha": 2})
    assert blpmle.load(tmp_path / "fit", Variant).lr_test({"alpha": 2}) == fit.lr_test({"alpha": 2})


@pytest.mark.parametrize("version", [1, 2])
def test_a_file_of_each_version_opens(version):
    """The file is never rewritten. What it stores must still be what a refit finds."""
    fit = blpmle.load(Path(__file__).with_name(f"version-{version}.fit"))
    refit = fit.model.fit_mle(fit.estimates, starts=1)
    assert fit.log_likelihood == pytest.approx(refit.log_likelihood)
    assert_allclose(fit.std_errors, refit.std_errors, rtol=1e-4)
    assert_allclose(fit.merger({1: 2}).prices, refit.merger({1: 2}).prices, rtol=1e-5)
    assert fit.model.fit_gmm(starts=1).instruments["supply"] == ["supply_instruments0"]


def test_a_file_of_version_3_opens_with_its_panel():
    fit = blpmle.load(Path(__file__).with_name("version-3.fit"))
    refit = fit.model.fit_mle(persistence=True, shocks="student", cluster="series")
    assert list(fit.estimates.index[-3:]) == ["ar[xi]", "ar[u]", "df"]
    assert_allclose(fit.estimates, refit.estimates, rtol=1e-3)
    assert_allclose(fit.std_errors, refit.std_errors, rtol=1e-2)
    changes = (each.counterfactual(characteristics={"x": 0.5}).prices for each in (fit, refit))
    assert_allclose(*changes, rtol=1e-4)


@pytest.mark.parametrize(("name", "guessed"), [("3-nests", True), ("4", False)])
def test_a_file_with_nests_and_day_first_dates_opens_as_it_was_fitted(name, guessed):
    """Version 3 ordered those dates by spelling, and kept no column behind the nests."""
    fit = blpmle.load(Path(__file__).with_name(f"version-{name}.fit"))
    refit = fit.model.fit_mle(fit.estimates, 1, persistence=True)
    assert fit.converged
    assert list(fit.estimates.index[3:5]) == ["sigma[prices, x]", "rho"]
    assert_allclose(fit.estimates, refit.estimates, rtol=1e-3, atol=1e-5)
    assert_allclose(fit.merger({1: 2}).prices, refit.merger({1: 2}).prices, rtol=1e-4)
    assert any("may not be that of time" in note for note in refit.warnings) == guessed
    if guessed:
        with pytest.raises(InputError, match="groups of `nests`"):
            fit.counterfactual(characteristics={"kind": 1})
    else:
        assert fit.counterfactual(characteristics={"kind": 1}).shares.gt(0).all()


def test_a_file_of_version_5_opens_with_its_survey_output_and_conduct():
    fit = blpmle.load(Path(__file__).with_name("version-5.fit"))
    refit = fit.model.fit_mle(fit.estimates, 1)
    assert {"kappa", "gamma[shares]", "pi[x, age]"} <= set(fit.estimates.index)
    assert_allclose(fit.estimates, refit.estimates, rtol=1e-3, atol=1e-3)
    assert_allclose(fit.micro, refit.micro, rtol=1e-3)
    assert_allclose(fit.effects()["effect"], refit.effects()["effect"], atol=1e-2)
    assert_allclose(fit.merger({1: 2}).prices, refit.merger({1: 2}).prices, rtol=1e-3)


@pytest.fixture(scope="module")
def saved(mle, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit"
    mle.save(path)
    return path


@seeded
@given(place=st.floats(0, 1, exclude_max=True), cut=st.booleans())
def test_damage_is_reported_or_harmless(saved, place, cut):
    data = bytearray(saved.read_bytes())
    copy = saved.with_name("damaged")
    at = int(place * len(data))
    data[at] ^= 0x55
    copy.write_bytes(data[:at] if cut else data)
    try:
        blpmle.load(copy).save(copy)
    except InputError as error:
        assert "damaged" in str(error)  # noqa: PT017
    else:
        assert copy.read_bytes() == saved.read_bytes()


def test_no_member_can_go_missing_unnoticed(saved, tmp_path):
    with zipfile.ZipFile(saved) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for lost in members:
        with zipfile.ZipFile(tmp_path / "fit", "w") as archive:
            for name in members.keys() - {lost}:
                archive.writestr(name, members[name])
        with pytest.raises(InputError, match="damaged"):
            blpmle.load(tmp_path / "fit")


def test_newer_inconsistent_and_pickled_files_are_refused(saved, tmp_path):
    with zipfile.ZipFile(saved) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    np.save(tmp_path / "pickled.npy", np.array([{}], dtype=object))
    newer = json.dumps(json.loads(members["fit.json"]) | {"version": 99})
    for change, message in [
        ({"fit.json": newer}, "version 99 .* Upgrade"),
        ({"extra.npy": bytes(2_000_000)}, "extra.npy, of 2,000,000 bytes, and the limit"),
        ({"costs.npy": bytes(2_000_000)}, "costs.npy has 2,000,000 bytes, and the limit"),
        ({"costs.npy": members["parameters.npy"]}, "do not agree"),
        ({"costs.npy": (tmp_path / "pickled.npy").read_bytes()}, "allow_pickle"),
    ]:
        with zipfile.ZipFile(tmp_path / "fit", "w") as archive:
            for name, data in (members | change).items():
                archive.writestr(name, data)
        with pytest.raises(InputError, match=message):
            blpmle.load(tmp_path / "fit")


def test_a_failed_save_leaves_the_old_file(mle, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "fit"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space"):
        mle.save(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("fit", "old")]


def test_a_label_that_no_font_has_is_spelt_out_with_a_note(monkeypatch):
    from matplotlib import font_manager

    from blpmle.reporting.fonts import legible

    own = [entry for entry in font_manager.fontManager.ttflist if "mpl-data" in entry.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    with pytest.warns(blpmle.BLPWarning, match="No installed font has '馬'"):
        labels, families = legible(["beta[馬]", "beta[の]"])
    assert labels == ["beta[\\u99ac]", "beta[の]"]
    assert families == ["DejaVu Sans", "STIXGeneral"]
