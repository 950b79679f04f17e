"""`Model.fit_all`, its advice, and `blpmle.table`."""

import json
import pickle
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import blpmle
from blpmle.cli import main
from economies import economy

NAMES = ["Exogenous price", "Demand GMM", "No-markup ML", "Full GMM", "Full ML"]
HOSTILE = r"<b>$\input{x}$ & 50% _#"


def words(report):
    return " ".join(str(report).split())


@pytest.fixture(scope="module")
def products():
    return blpmle.simulate(markets=40, firms=4, seed=1)


@pytest.fixture(scope="module")
def fits(build, products):
    return build(products).fit_all(starts=1)


def test_the_five_fits_are_those_that_the_manual_names(build, products, fits):
    model = build(products)
    options = {"starts": 1, "cluster": "market_ids"}
    separately = [
        model.fit_gmm(exogenous_prices=True, **options),
        model.fit_gmm(supply=False, **options),
        build(products, markup_scale=0).fit_mle(**options),
        model.fit_gmm(**options),
        model.fit_mle(**options),
    ]
    assert isinstance(fits, dict)
    assert list(fits) == NAMES
    assert [str(fit) for fit in fits.values()] == [str(fit) for fit in separately]
    assert fits.reasons == {}


def test_the_plain_logits_first_fit_is_least_squares(build, table):
    outside = 1 - table.groupby("market_ids")["shares"].transform("sum")
    regressors = np.c_[-table["prices"], np.ones(len(table)), table["x"]]
    expected = np.linalg.lstsq(regressors, np.log(table["shares"] / outside))[0]
    assert_allclose(build(random=None).fit_all()["Least squares"].estimates, expected)


def test_the_advice_is_the_robust_interval_of_demand_alone(fits):
    advice = fits.advice
    assert advice.interval == fits["Demand GMM"].robust_interval("alpha")
    assert advice.is_informative
    assert advice.rejected == {name: name == NAMES[0] for name in NAMES}
    assert "Report Demand GMM: alpha is" in words(fits)
    assert repr(blpmle.table(fits)) == repr(fits)


def test_the_advice_rejects_bertrand_pricing_where_it_is_false(build):
    truth = {"markup_scale": 0, "beta[Intercept]": 1.0}
    advice = build(blpmle.simulate(80, firms=2, parameters=truth)).fit_all(starts=1).advice
    assert advice.interval.lower < 1 < advice.interval.upper
    assert advice.rejected["Full ML"]
    assert advice.rejected["No-markup ML"] is False


def test_rejected_instruments_are_named_and_pass_no_other_fit(build, products, fits):
    invalid = products.assign(z=fits["Demand GMM"].residuals()["xi"] + np.sin(products.index))
    advice = build(invalid, random=None, instruments="w + z").fit_all().advice
    assert advice.rejected["Demand GMM"]
    assert False not in advice.rejected.values()
    assert "those that you can defend, among w, z" in words(advice)
    assert advice.paragraphs[0].startswith("First mend the instruments")


def test_a_fit_with_the_same_estimate_is_not_said_to_have_passed(build, products):
    fits = build(products, random=None, instruments="w", absorb="firm_ids").fit_all()
    assert fits["Full GMM"].estimates["alpha"] == pytest.approx(fits.advice.interval.estimate)
    assert fits.advice.is_informative
    assert fits.advice.rejected["Full GMM"] is None
    frame = blpmle.table(fits).to_frame()
    assert frame.loc[["effects", "instruments"], "Demand GMM"].tolist() == ["firm_ids", 1]


def test_a_warning_of_several_fits_is_quoted_from_the_advised_one(build, products):
    firms = products["firm_ids"].map({1: "Acme", 2: "ACME", 3: "Best", 4: "Cheap"})
    fits = build(products.assign(firm_ids=firms), random=None, instruments="w").fit_all()
    assert all("similar-ids" in [each.code for each in fit.warnings] for fit in fits.values())
    assert "similar-ids, as in Demand GMM" in words(fits)


def test_the_fits_can_be_pickled(fits):
    copied = pickle.loads(pickle.dumps(fits))
    assert list(copied) == NAMES
    assert str(copied) == str(fits)


def test_uninformative_data_are_called_so(build, table):
    noise = np.random.default_rng(0).normal(size=len(table))
    fits = build(table.assign(z=noise), random=None, instruments="z").fit_all()
    assert not fits.advice.is_informative
    assert "These data cannot pin alpha down" in words(fits)
    assert False not in fits.advice.rejected.values()
    assert r"[$-\infty$, $\infty$]" in blpmle.table(fits).to_latex()
    assert len(blpmle.table(fits).plot().axes) == 1


def test_a_fit_that_cannot_be_stated_gets_a_reason_and_the_others_go_on(build):
    with pytest.warns(blpmle.BLPWarning, match="is left out") as caught:
        fits = build(random=None, cost=None, instruments="w").fit_all()
    assert list(fits) == ["Least squares", "Demand GMM"]
    assert list(fits.reasons) == NAMES[2:]
    assert [each.message.code for each in caught] == ["fit-left-out"] * 3
    assert "Full ML is left out. It explains prices too" in words(fits)


def test_too_few_instruments_leave_the_likelihoods_and_no_interval(build):
    fits = build(instruments="w").fit_all(starts=1)
    assert "Demand GMM" in fits.reasons
    assert fits["Full ML"].converged
    assert fits.advice.interval is None
    assert "cannot pin alpha down" in words(fits)


@pytest.mark.parametrize(
    "option", [{"cluster": "nowhere"}, {"fixed": {"rho": 0.5}}, {"start": {"alpha": -1}}]
)
def test_an_option_that_no_fit_could_use_is_an_error(build, option):
    with pytest.raises(blpmle.InputError):
        build().fit_all(**option)


def test_the_default_clusters_follow_the_data(build, table):
    def clusters(products):
        frame = blpmle.table(build(products, random=None).fit_all()).to_frame()
        return frame.loc["std_errors", "Demand GMM"]

    persistent = blpmle.simulate(8, firms=15, parameters={"ar[xi]": 0.9, "sigma[x]": 0})
    assert clusters(table) == "by market_ids"
    assert clusters(table[table["market_ids"] < 9]) == "robust"
    assert clusters(persistent) == "by series"
    assert clusters(table.assign(clustering_ids=table.index % 40)) == "by clustering_ids"


@pytest.mark.parametrize("features", [("conduct", "output"), ("micro", "absorb", "nests")])
def test_richer_models_give_five_fits_that_can_be_saved(features, tmp_path):
    stated = economy(features, seed=0)
    fits = stated.model().fit_all(stated.start, 1, fixed={"sigma[x]": 1.5})
    assert list(fits) == NAMES
    for name, fit in fits.items():
        fit.save(tmp_path / name)
    loaded = {name: blpmle.load(tmp_path / name) for name in fits}
    assert blpmle.table(loaded).to_latex() == blpmle.table(dict(fits)).to_latex()


def test_the_frame_holds_each_fits_own_numbers(mle, gmm):
    frame = blpmle.table([mle, gmm]).to_frame()
    assert list(frame) == ["(1)", "(2)"]
    for fit, column in zip((mle, gmm), frame.to_dict().values(), strict=True):
        for name, estimate in fit.estimates.items():
            assert (column[name], column[f"std_error[{name}]"]) == (estimate, fit.std_errors[name])
        assert column["mean_elasticity"] == pytest.approx(fit.mean_elasticity().estimate)
        assert column["median_markup"] == pytest.approx(fit.markups(relative=True).median())
        assert column["negative_costs"] == (fit.costs() < 0).mean()
    assert frame.loc["effective_f", "(2)"] == gmm.effective_f["prices"]
    assert frame.loc["hansen_j", "(2)"] == gmm.hansen_j.statistic
    assert list(frame.loc["distribution"]) == ["normal", "none"]


def test_a_failed_fit_and_an_old_one_have_columns(build, table, mle):
    failed = build(log_costs=True).fit_mle(fixed={"alpha": 0.01, "sigma[x]": 1.0})
    old = blpmle.load(Path(__file__).with_name("version-1.fit"))
    shown = blpmle.table({"failed": failed, "old": old, "sound": mle})
    assert list(shown.to_frame().loc["converged"]) == ["NO", "yes", "yes"]
    assert "fit-failed" in str(shown)
    assert "fit-failed" in shown.to_latex()
    assert shown.plot().axes[0].get_yticklabels()[0].get_text() == "failed (not converged)"


def test_the_users_text_stays_text_in_every_format(table, tmp_path):
    products = table.assign(kind=np.where(table["firm_ids"] == 1, HOSTILE, "0"))
    fit = blpmle.Model(products, "1 + x + C(kind) + prices", "1 + x + w").fit_gmm()
    shown = blpmle.table({HOSTILE: fit, "[a]\x1b": fit})
    assert str(shown).count(HOSTILE) >= 2
    assert "\x1b" not in str(shown)
    assert "<b>" not in shown._repr_html_()
    shown.plot().savefig(tmp_path / "a.png")

    latex = shown.to_latex(tmp_path / "table.tex")
    assert (tmp_path / "table.tex").read_text() == latex
    assert r"\input" not in latex
    if shutil.which("pdflatex"):
        source = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}"
        command = ["pdflatex", "-halt-on-error", source + r"\end{document}"]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)


@pytest.mark.parametrize("given", [[], {}, "fit", 3, [None], {"a": 1}])
def test_a_table_needs_fits(given):
    with pytest.raises(blpmle.InputError, match="`table`"):
        blpmle.table(given)


def test_the_command_line_prints_and_writes_the_table(products, fits, tmp_path, capsys):
    products.to_csv(tmp_path / "p.csv", index=False)
    formulas = ["--demand", "1 + x + prices", "--cost", "1 + x + w", "--random", "0 + x"]
    command = ["fit", str(tmp_path / "p.csv"), *formulas, "--method", "all", "--starts", "1"]
    outputs = {"--latex": "t.tex", "--csv": "t.csv", "--figure": "t.png", "--save": "t.fit"}
    flags = [word for flag, name in outputs.items() for word in (flag, str(tmp_path / name))]
    assert main([*command, *flags, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert list(printed["fits"]) == NAMES
    assert printed["advice"]["interval"] == pytest.approx(fits.advice.interval._asdict())
    assert (tmp_path / "t.tex").read_text() == blpmle.table(fits).to_latex()
    assert list(pd.read_csv(tmp_path / "t.csv")) == ["row", *NAMES]
    assert_allclose(blpmle.load(tmp_path / "t.fit").estimates, fits["Demand GMM"].estimates)

    for refused in ("--diagnose", "--persistence", "--no-supply"):
        with pytest.raises(SystemExit):
            main([*command, refused])
        assert re.search(f"{refused}.*--method", capsys.readouterr().err.splitlines()[-1])
