"""Small simulated markets with any mix of the library's features, and ways to restate them."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

import blpmle

MARKETS, FIRMS, PRODUCTS_PER_FIRM, AGENTS = 14, 4, 3, 8
KAPPA = 0.4


@dataclass(frozen=True)
class Feature:
    """What a feature adds to the arguments of `Model`, of its fits, and to the true parameters."""

    model: dict = field(default_factory=dict)
    mle: dict = field(default_factory=dict)
    gmm: dict = field(default_factory=dict)
    demographics: dict = field(default_factory=dict)
    truth: dict = field(default_factory=dict)


NESTS, BY_AGE = {"nests": "segment"}, {"x": "age"}
RANDOM_PRICE = {"random": "0 + x + prices"}
IN_LOGS = {"alpha": 3.0, "beta[Intercept]": 0.5}
CLUSTERS = {"cluster": "market_ids:firm_ids"}
FEATURES = {
    "micro": Feature(demographics=BY_AGE),
    "second_choices": Feature(),
    "log_price": Feature(truth=IN_LOGS),
    "expenditure": Feature({"expenditure": True}, truth=IN_LOGS),
    "output": Feature({"cost": "1 + x + w + shares"}),
    "conduct": Feature({"conduct": "cartel"}),
    "markup_scale": Feature({"markup_scale": 0.6}),
    "variance": Feature(mle={"variance": "x"}),
    "subnests": Feature(NESTS | {"subnests": "origin"}),
    "nests": Feature(NESTS),
    "rho_by_nest": Feature(NESTS | {"rho_by_nest": True}),
    "absorb": Feature({"absorb": "firm_ids"}, {"bias_correction": False}, {"count_effects": False}),
    "log_costs": Feature({"log_costs": True}, truth={"gamma[Intercept]": 0.3, "gamma[x]": 0.3}),
    "demographics": Feature(demographics=BY_AGE | {"prices": "age"}),
    "income": Feature({"income": "income", "demand": "1 + x"}),
    "distance": Feature(demographics={"1": "distance"}),
    "lognormal": Feature(RANDOM_PRICE | {"lognormal_price": True}),
    "correlated": Feature(RANDOM_PRICE | {"correlated": True}),
    "persistence": Feature(mle={"persistence": True}),
    "student": Feature(mle={"shocks": "student"}),
    "clusters": Feature(mle=CLUSTERS, gmm=CLUSTERS),
    "uncorrelated": Feature(gmm={"uncorrelated": True}),
    "optimal": Feature(gmm={"optimal_instruments": True}),
}
TRUTH = {
    "alpha": 1.0,
    **dict.fromkeys(["sigma[x]", "sigma[x, x]"], 1.5),
    **dict.fromkeys(["sigma[prices]", "sigma[prices, prices]"], 0.15),
    "sigma[prices, x]": 0.05,
    "pi[x, age]": 0.8,
    "pi[prices, age]": 0.1,
    "pi[Intercept, distance]": -2.0,
    "rho": 0.3,
    "rho[1]": 0.25,
    "rho[2]": 0.35,
    "rho[subnests]": 0.5,
    "kappa": KAPPA,
    "gamma[shares]": 0.5,
    "beta[Intercept]": -0.5,
    "beta[x]": 2.0,
    "gamma[Intercept]": 1.0,
    "gamma[x]": 1.0,
    "gamma[w]": 1.0,
}
INSTRUMENTS = {
    "demand": "w + I(w**2) + I(x**2) + x:w + rival_x + rival_w + own_x + own_w + I(x**3)",
    "cost": "I(w**2) + rival_x + rival_w + own_x",
}


@dataclass(frozen=True)
class Economy:
    """One statement of a model: its tables, its arguments, and where its searches start."""

    tables: dict  # the products, and any agents and micro moments
    options: dict  # the other arguments of `Model`
    fit_options: dict  # by estimator
    start: pd.Series
    rows: np.ndarray  # where each product was in the first statement
    renamed: dict = field(default_factory=dict)  # the first statement's name for a parameter
    price_unit: float = 1.0

    def model(self):
        return blpmle.Model(**self.tables, **self.options)

    def fit(self, estimator):
        method = getattr(self.model(), f"fit_{estimator}")
        return method(self.start, starts=1, progress=False, **self.fit_options[estimator])

    def with_tables(self, **tables):
        return replace(self, tables=self.tables | tables)


def economy(names, seed):
    """Products in equilibrium under a model that has the named features."""
    options = {"demand": "1 + x + prices", "cost": "1 + x + w", "random": "0 + x"}
    fit_options, demographics, values = {"mle": {}, "gmm": {}}, {}, dict(TRUTH)
    for feature in (FEATURES[name] for name in names):
        options |= feature.model
        fit_options["mle"] |= feature.mle
        fit_options["gmm"] |= feature.gmm
        demographics |= feature.demographics
        values |= feature.truth

    if "log_price" in names or "expenditure" in names:
        options |= {key: _in_logs(options[key]) for key in ("demand", "random")}
        demographics = {_in_logs(term): formula for term, formula in demographics.items()}
        values = {_in_logs(name): value for name, value in values.items()}

    rng = np.random.default_rng([seed, 1])
    tables = {"products": _products(seed)}
    if demographics or "income" in options:
        tables["agents"] = _agents(rng, dimensions=options["random"].count("+"))
        options["demographics"] = demographics
    else:
        options["integration"] = 3
    if "conduct" in options:  # built instruments would depend on how conduct is stated
        options["instruments"] = INSTRUMENTS

    model = blpmle.Model(**tables, **options | {"absorb": None})
    truth = pd.Series(values)[model.parameters]
    outcome = model.equilibrium(truth, _shocks(rng, tables["products"], names))
    tables["products"] = tables["products"].assign(**outcome[["prices", "shares"]])
    start = truth[~truth.index.str.match(r"beta|gamma\[(Intercept|x|w)")]
    if "micro" in names or "second_choices" in names:
        tables["micro"] = _survey(rng, tables, options, start, names)
    return Economy(tables, options, fit_options, start, np.arange(len(outcome)))


def assert_can_be_saved_and_used(fit, products, path):
    """The loaded fit prints the same, and a negligible change leaves its prices where they are."""
    fit.save(path)
    loaded = blpmle.load(path)
    assert str(loaded) == str(fit)
    unchanged = loaded.counterfactual(characteristics={"x": products["x"] + 1e-9})
    np.testing.assert_allclose(unchanged.prices, products["prices"], atol=1e-6)


def _in_logs(text):
    return text.replace("prices", "log(prices)")


def _products(seed):
    products = blpmle.simulate(MARKETS, FIRMS, PRODUCTS_PER_FIRM, seed=seed)
    for name in ("x", "w"):
        own = products.groupby(["market_ids", "firm_ids"])[name].transform("sum")
        products[f"own_{name}"] = own - products[name]
        products[f"rival_{name}"] = products.groupby("market_ids")[name].transform("sum") - own
    return products.assign(
        segment=products["product_ids"] % 2 + 1,
        origin=products["product_ids"] % 4 // 2 + 1,
        cartel=products["firm_ids"] < FIRMS,
    )


def _agents(rng, dimensions):
    """Each market's agents come in pairs with opposite tastes."""
    half = pd.DataFrame({"market_ids": np.repeat(np.arange(1, MARKETS + 1), AGENTS // 2)})
    half["age"] = rng.uniform(-1.5, 1.5, len(half))
    half["income"] = rng.uniform(0.7, 1.4, len(half))
    for place in range(FIRMS * PRODUCTS_PER_FIRM):
        half[f"distance{place}"] = rng.uniform(size=len(half))
    nodes = pd.DataFrame(rng.uniform(-1.7, 1.7, (len(half), dimensions))).add_prefix("nodes")
    agents = pd.concat([half.join(nodes), half.join(-nodes)], ignore_index=True)
    return agents.assign(weights=1 / AGENTS)


def _shocks(rng, products, names):
    shape = MARKETS, FIRMS * PRODUCTS_PER_FIRM, 2
    shocks = rng.standard_normal(shape)
    if "student" in names:
        shocks /= np.sqrt(rng.chisquare(5, (*shape[:2], 1)) / 3)
    if "persistence" in names:
        for period in range(1, MARKETS):
            shocks[period] = 0.6 * shocks[period - 1] + 0.8 * shocks[period]
    shocks = shocks[products["market_ids"] - 1, products["product_ids"] - 1]
    if "variance" in names:
        shocks *= np.exp(products[["x"]].to_numpy() - 0.5)
    if "absorb" in names:
        shocks += rng.standard_normal((FIRMS, 2))[products["firm_ids"] - 1]
    return pd.DataFrame(shocks * [0.1, 0.05], columns=["xi", "u"])


def _survey(rng, tables, options, theta, names):
    """Means from independent surveys, drawn around the values of the true model."""
    rows = []
    if "micro" in names:
        rows += [("age", "x > 0.5", "1"), ("age * x", "inside", "1")]
    if "second_choices" in names:
        rows += [("second(x)", "x > 0.5", "inside")]
    if {"micro", "distance"} <= set(names):
        rows += [("distance", "", "inside")]
    survey = pd.DataFrame(rows, columns=["mean", "given", "sampled"])
    survey = survey.assign(value=0.1, observations=2_000, survey=survey.index)
    moments = blpmle.Model(**tables, **options, micro=survey).fit_mle(fixed=theta).micro
    return survey.assign(value=rng.normal(moments["model"], moments["std_error"]))
