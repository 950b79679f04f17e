"""One counterfactual stated in two ways has one answer, for each pair of changes and features."""

import itertools
import warnings
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import blpmle

THETA = {"alpha": 1.3, "sigma[x]": 1.5, "rho": 0.2, "rho[subnests]": 0.35, "kappa": 0.3}
THETA |= {"rho[a]": 0.1, "rho[b]": 0.3, "gamma[shares]": 0.5, "pi[x, age]": 0.5}


@cache
def products():
    table = blpmle.simulate(12, firms=4, products=3, seed=1)
    return table.assign(
        kind=np.where(table["product_ids"] % 2, "a", "b"),
        trim=np.where(table["firm_ids"] % 2, "low", "high"),
        cartel=table["firm_ids"] > 1,
    )


def weights(table, kappa):
    """Each market's ownership matrix if the firms that are marked put κ on one another."""

    def matrix(rows):
        firms, marks = rows["firm_ids"].to_numpy(), rows["cartel"].to_numpy()
        return np.where(firms[:, None] == firms, 1.0, kappa * np.outer(marks, marks))

    return {market: matrix(rows) for market, rows in table.groupby("market_ids")}


def feature_options(table):
    ages = pd.DataFrame({"age": [-1.0, 0.0, 1.0], "weights": 1 / 3})
    people = ages.merge(table[["market_ids"]].drop_duplicates(), how="cross")
    survey = pd.DataFrame({"mean": ["age"], "given": "inside", "value": 0.1, "observations": 500})
    return {
        "log costs": {"log_costs": True},
        "effects": {"absorb": "firm_ids + market_ids"},
        "rho by nest": {"nests": "kind", "rho_by_nest": True},
        "subnests": {"nests": "kind", "subnests": "trim"},
        "conduct": {"conduct": "cartel"},
        "matrices": {"ownership": weights(table, 0.2)},
        "output": {"cost": "1 + x + w + shares"},
        "micro": {"agents": people, "demographics": {"x": "age"}, "micro": survey},
        "variance": {"variance": "x"},
    }


def fitted(table=None, method="fit_gmm", theta=THETA, **options):
    """A fit whose nonlinear parameters are held, which is quick, and the same in any statement."""
    law = {name: options.pop(name) for name in ("variance",) if name in options}
    formulas = {"demand": "1 + x + prices", "cost": "1 + x + w", "random": "0 + x"}
    with warnings.catch_warnings(action="ignore"):
        table = products() if table is None else table
        model = blpmle.Model(table, integration=5, **formulas | options)
        fixed = {name: theta[name] for name in model.parameters if name in theta}
        if law or method == "fit_mle":
            return model.fit_mle(fixed=fixed, **law)
        return model.fit_gmm(fixed=fixed, steps=1)


@cache
def fit_with(*features):
    options = feature_options(products())
    return fitted(**{key: x for name in features for key, x in options[name].items()})


def leavers(table):
    """A mask of one product of firm 2 in each market where it has a sibling."""
    is_second = table.groupby(["market_ids", "firm_ids"]).cumcount() == 1
    return is_second & (table["firm_ids"] == 2)


def changes(table, fit):
    """Each kind of change, by row. All of them touch the products that leave and enter again."""
    second = table["firm_ids"] == 2
    return {
        "merger": {"firm_ids": table["firm_ids"].replace(2, 1)},
        "weights": {"ownership": weights(table, 0.1)},
        "costs": {"costs": fit.costs() * np.where(table["firm_ids"] == 3, 0.9, 1)},
        "remove": {"remove": table["product_ids"] == 10},
        "characteristics": {"characteristics": {"x": table["x"] + 0.2 * second, "w": 0.4}},
        "tax": {"tax": 0.1 + 0.1 * second},
        "fixed": {"fixed_prices": table["product_ids"].isin([5, 7])},
        "prices": {"prices": (1.05 * table["prices"]).where(table["product_ids"].isin([1, 6]))},
    }


def cases():
    """Every pair of changes, each under another pair of the model's features."""
    clashes = [{"merger", "weights"}, {"rho by nest", "subnests"}, {"conduct", "matrices"}]
    names = "merger weights costs remove characteristics tax fixed prices".split()  # noqa: SIM905
    features = "log costs, effects, rho by nest, subnests, conduct, matrices, output, micro"
    pairs = [
        [pair for pair in itertools.combinations(items, 2) if set(pair) not in clashes]
        for items in (names, [*features.split(", "), "variance"])
    ]
    order = np.random.default_rng(0).permutation(len(pairs[1]))
    matched = zip(itertools.cycle(pairs[0]), (pairs[1][k] for k in order), strict=False)
    return [pytest.param(*case, id=" + ".join([*case[0], *case[1]])) for case in matched]


def combined(table, fit, names):
    return {key: x for name in names for key, x in changes(table, fit)[name].items()}


def assert_same(first, second, rows=slice(None), errors=False):
    for name in ("prices", "shares", "profits"):
        ours, theirs = getattr(first, name).to_numpy()[rows], getattr(second, name)
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-10, err_msg=name)
    assert_allclose(first.consumer_surplus, second.consumer_surplus, rtol=1e-7)
    assert_allclose(first.tax_revenue, second.tax_revenue, rtol=1e-7, atol=1e-12)
    if errors:
        assert_allclose(first.table(), second.table(), rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize(("names", "features"), cases())
def test_an_entrant_is_treated_as_the_same_product_in_the_data(names, features):
    table, fit = products(), fit_with(*features)
    gone, given = leavers(table), combined(table, fit, names)
    assert gone.sum() > 1
    entrants = table.join(fit.residuals())[gone].drop(columns="shares")
    whole = pd.concat([table, table[gone]], ignore_index=True)

    def with_entrants(option, values):
        if option == "ownership":
            return weights(whole, 0.1)
        if option == "characteristics":
            return {name: with_entrants(name, x) for name, x in values.items()}
        if np.isscalar(values) or option in ("firm_ids", "costs", "remove"):
            return values  # an entrant follows its firm, has its own cost, and stays
        return np.concatenate([values.mask(gone) if option == "prices" else values, values[gone]])

    again = {option: with_entrants(option, values) for option, values in given.items()}
    again["remove"] = gone | given.get("remove", False)
    rows = np.arange(len(table))
    rows[gone] = len(table) + np.arange(len(entrants))
    assert_same(fit.counterfactual(**again, add=entrants), fit.counterfactual(**given), rows)


LONE = {
    "tax": 0.15,
    "costs": 2.0,
    "fixed_prices": True,
    "prices": 3.5,
    "characteristics": {"w": 0.3, "cartel": True},
    "remove": False,
}


@pytest.mark.parametrize("pair", list(itertools.combinations(LONE, 2)), ids=" + ".join)
def test_a_lone_value_is_that_value_in_every_row(pair):
    if set(pair) == {"fixed_prices", "prices"}:
        pair = ("prices",)  # together they contradict each other
    table, fit = products(), fit_with("conduct")
    new = pd.DataFrame({"market_ids": [2, 5], "firm_ids": 9, "x": 0.5, "w": 0.1, "prices": 3.0})
    lone = {option: LONE[option] for option in pair}

    def repeated(value, count):
        if isinstance(value, dict):
            return {name: repeated(x, count) for name, x in value.items()}
        return np.full(count, value)

    first, *others = (
        fit.counterfactual(add=new.assign(cartel=False), **given)
        for given in (lone, repeated(lone, len(table)), repeated(lone, len(table) + len(new)))
    )
    for other in others:
        assert_same(first, other)


@pytest.mark.parametrize("names", [case.values[0] for case in cases()[:27:2]], ids=" + ".join)
def test_kappa_is_the_ownership_matrix_that_it_implies(names):
    table, by_kappa = products(), fit_with("conduct")
    by_matrix = fitted(ownership=weights(table, THETA["kappa"]))
    given = combined(table, by_kappa, names)
    if "firm_ids" in given:  # within the cartel, so that nobody joins it
        given["firm_ids"] = {2: 3}
    given["add"] = table[leavers(table)].drop(columns=["shares", "prices"]).assign(tax=0.05)
    assert_same(by_kappa.counterfactual(**given), by_matrix.counterfactual(**given), errors=True)


@pytest.mark.parametrize(("names", "features"), cases()[::4])
@pytest.mark.parametrize("form", ["csv", "polars"])
def test_labels_order_units_and_formats_do_not_matter(names, features, form, tmp_path):
    table, unit = products(), 10.0
    other = table.sample(frac=1, random_state=0).assign(prices=lambda x: unit * x["prices"])
    places = other.index.to_numpy()
    other = other.reset_index(drop=True)

    def relabelled(rows):
        markets, firms = rows["market_ids"] - 1, "firm " + (9 - rows["firm_ids"]).astype(str)
        return rows.assign(market_ids=markets, firm_ids=firms)

    def stored(rows, name):
        if form == "polars":
            return pl.from_pandas(rows)
        rows.to_csv(tmp_path / name, index=False)
        return tmp_path / name

    options = feature_options(relabelled(other))
    options = {key: x for name in features for key, x in options[name].items()}
    theta = THETA | {"alpha": THETA["alpha"] / unit}
    if not options.get("log_costs"):
        theta["gamma[shares]"] *= unit
    first = fit_with(*features)
    second = fitted(stored(relabelled(other), "products.csv"), theta=theta, **options)
    given = combined(other, second, names)
    if "firm_ids" in given:
        given["firm_ids"] = {"firm 7": "firm 8"}
    if "ownership" in given:
        given["ownership"] = weights(relabelled(other), 0.1)
    new = table[leavers(table)].drop(columns=["shares", "prices"]).assign(x=0.9, tax=0.05)
    ours = first.counterfactual(**combined(table, first, names), add=new)
    theirs = second.counterfactual(**given, add=stored(relabelled(new), "entrants.csv"))
    rows = np.concatenate([places, len(table) + np.arange(len(new))])
    assert_allclose(unit * ours.prices.to_numpy()[rows], theirs.prices, rtol=1e-5)
    assert_allclose(ours.effects("shares").to_numpy()[rows], theirs.effects("shares"), 1e-3, 1e-7)


@pytest.mark.parametrize(
    ("method", "options", "effects", "tolerance"),
    [
        ("fit_mle", {}, ("product_ids", "product_ids"), 1e-4),
        ("fit_mle", {}, ("product_ids + market_ids", "firm_ids"), 1e-3),
        ("fit_mle", {"variance": "x"}, ("product_ids", None), 1e-3),
        ("fit_mle", {"persistence": True}, ("firm_ids", "firm_ids"), 1e-3),
        ("fit_mle", {"shocks": "student", "fixed": {"df": 5}}, ("firm_ids", "firm_ids"), 1e-3),
        ("fit_mle", {"std_errors": "clustered"}, ("product_ids", "product_ids"), 0.02),
        ("fit_mle", {"cluster": "product_ids"}, ("market_ids", "market_ids"), 0.02),
        ("fit_gmm", {"steps": 1}, ("product_ids + market_ids", "product_ids"), 1e-4),
        ("fit_gmm", {"steps": 1, "cluster": "market_ids"}, ("firm_ids", "firm_ids"), 1e-4),
    ],
)
def test_absorbed_effects_give_the_intervals_of_dummies(method, options, effects, tolerance):
    """A clustered likelihood agrees less closely, since β's part in its sandwich is approximate."""
    table = blpmle.simulate(30, 3, parameters={"sigma[x]": 0}, effects="product_ids", seed=3)
    new = table.head(4).drop(columns=["shares", "prices"]).assign(market_ids=[7, 7, 8, 9])
    instruments = {"demand": "w + I(w**2) + I(x**2)", "cost": "I(w**2) + I(x**2)"}

    def dummies(text):
        return "".join(f" + C({name})" for name in text.split(" + ")) if text else ""

    absorb = dict(zip(("demand", "cost"), effects, strict=True))
    absorbed = blpmle.Model(table, "x + prices", "x + w", absorb=absorb, instruments=instruments)
    formulas = "x + prices" + dummies(effects[0]), "x + w" + dummies(effects[1])
    explicit = blpmle.Model(table, *formulas, instruments=instruments)
    plain = {"bias_correction" if method == "fit_mle" else "count_effects": False}
    first, second = (
        getattr(model, method)(starts=1, **options, **more).counterfactual(add=new, tax=0.05)
        for model, more in ((absorbed, plain), (explicit, {}))
    )
    assert_allclose(first.prices, second.prices, rtol=1e-5)
    for errors in (
        lambda change: change.effects("shares")["std_error"].iloc[-len(new) :],
        lambda change: change.table()["std_error"],
        lambda change: change.mean_price_effects()["std_error"],
    ):
        assert_allclose(errors(first), errors(second), rtol=tolerance)
