"""The one table of which features work together.

Any two features work together unless `REFUSALS` says otherwise. The library refuses a combination
by calling `require_compatible`, tests/blpmle/api/test_combinations.py tries the refusals and the
allowed pairs, and docs/reference/combinations.md prints the table.

To add a feature, give it a row in `FEATURES`, and a row in `REFUSALS` for each feature that it
needs or cannot be used with.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from blpmle.errors import Argument, InputError
from blpmle.integration import Importance

# The arguments of a call by name, with any facts that the caller has found in the data.
Arguments = Mapping[str, Any]


@dataclass(frozen=True)
class Feature:
    """Something that a model, a fit or a use of a fit may or may not have.

    Attributes:
        name: the key by which the refusals refer to the feature.
        label: how the manual writes the feature, in Markdown. By default it is the name as code.
        detect: whether some arguments use the feature. By default they do if the argument with
            the feature's name is given, and is neither False nor an empty dictionary.
    """

    name: str
    label: str = ""
    detect: Callable[[Arguments], bool] | None = None

    def is_used(self, arguments: Arguments) -> bool:
        """Whether the arguments use this feature."""
        if self.detect is not None:
            return self.detect(arguments)
        return _is_on(arguments.get(self.name))


@dataclass(frozen=True)
class Refusal:
    """A rule that relates a feature to others.

    Attributes:
        feature: the name of the feature that the rule is about.
        others: the names of the other features.
        reason: the message of the `InputError`, which says why and what to do.
        mentions: the keyword arguments that the reason tells the user to give.
    """

    feature: str
    others: tuple[str, ...]
    reason: str
    mentions: tuple[Argument, ...] = ()


class Needs(Refusal):
    """The feature is refused unless at least one of the others is used."""


class Excludes(Refusal):
    """The feature is refused if any of the others is used."""


def _is_on(value: Any) -> bool:
    if isinstance(value, int | np.integer | np.bool_ | Mapping):
        return bool(value)
    return value is not None


def _equals(argument: str, wanted: str | float) -> Callable[[Arguments], bool]:
    return lambda arguments: arguments.get(argument) == wanted


def _names_cost_equation(argument: str) -> Callable[[Arguments], bool]:
    def detect(arguments: Arguments) -> bool:
        formulas = arguments.get(argument)
        return isinstance(formulas, Mapping) and formulas.get("cost") is not None

    return detect


def _scales_markups(arguments: Arguments) -> bool:
    return arguments.get("markup_scale", 1) != 1


def _has_log_price_and_unit_demand(arguments: Arguments) -> bool:
    return bool(arguments.get("log_price")) and not arguments.get("expenditure")


def _samples_by_importance(arguments: Arguments) -> bool:
    return isinstance(arguments.get("integration"), Importance)


def _gives_a_rule(arguments: Arguments) -> bool:
    return arguments.get("integration") is not None and not _samples_by_importance(arguments)


def _drops_supply(arguments: Arguments) -> bool:
    return not _is_on(arguments.get("supply", True))


def _takes_instruments_from_a_fit(arguments: Arguments) -> bool:
    given = arguments.get("optimal_instruments")
    return not isinstance(given, int | np.integer | np.bool_ | None)


FEATURES = (
    # Arguments of `Model`.
    Feature("cost"),
    Feature("log_costs"),
    Feature("expenditure"),
    Feature("conduct"),
    Feature("markup_scale", "`markup_scale` other than 1", _scales_markups),
    Feature("no_markups", "`markup_scale=0`", _equals("markup_scale", 0)),
    Feature("ownership"),
    Feature("random"),
    Feature("correlated"),
    Feature("lognormal_price"),
    Feature("agents"),
    Feature("income"),
    Feature("demographics"),
    Feature("micro"),
    Feature("nests"),
    Feature("subnests"),
    Feature("rho_by_nest"),
    Feature("absorb"),
    Feature("cost_effects", "`absorb` for costs", _names_cost_equation("absorb")),
    Feature("cost_instruments", "`instruments` for costs", _names_cost_equation("instruments")),
    Feature("rule", "a rule as `integration`", _gives_a_rule),
    Feature("importance", "the importance sampler", _samples_by_importance),
    # What reading the data and the formulas shows of a model.
    Feature("log_price", "`log(prices)`"),
    Feature(
        "unit_log_price", "`log(prices)` without `expenditure`", _has_log_price_and_unit_demand
    ),
    Feature("first_choice_survey", "`micro` without second choices"),
    Feature("output", "output in the cost formula"),
    Feature("agent_nodes", "agents with nodes"),
    Feature("product_demographics", "a demographic that differs by product"),
    Feature("price_demographic", "`prices` as its key in `demographics`"),
    Feature("common_price_coefficient", "a price coefficient that does not vary"),
    Feature("under_two_random_terms", "fewer than two terms in `random`"),
    # Maximum likelihood.
    Feature("fit_mle"),
    Feature("persistence"),
    Feature("student", '`shocks="student"`', _equals("shocks", "student")),
    Feature("variance"),
    Feature("bias_correction"),
    Feature("own_residuals", "a `likelihood` that overrides `residuals`"),
    # GMM.
    Feature("uncorrelated"),
    Feature("no_supply", "`supply=False`", _drops_supply),
    Feature("exogenous_prices"),
    Feature("exogenous_nests", "`exogenous_prices` with nests and no instruments"),
    Feature("optimal_instruments"),
    Feature("optimal_from_fit", "a fit as `optimal_instruments`", _takes_instruments_from_a_fit),
    Feature("weights"),
    Feature("initial_update"),
    Feature("count_effects"),
    Feature("clustered", "clusters"),
    Feature("centre_clusters"),
    # Uses of a fit.
    Feature("borrowed", "weights or instruments from another fit"),
    Feature("bootstrap"),
    Feature("bootstrap_markets", "`bootstrap` by market", _equals("bootstrap", "market")),
    Feature("bootstrap_series", "`bootstrap` by series", _equals("bootstrap", "series")),
    Feature("vuong", "Vuong's test"),
    Feature("profile", "a profile, or a test of values"),
    Feature("entrants", "entrants, by `add`"),
    Feature("surplus", "consumer surplus"),
)

NO_SURPLUS = (
    "With log(prices) and unit demand, consumer surplus has no standard measure in money: a dollar "
    "is worth more utility on a cheap product than on an expensive one. Use prices in levels, or "
    "`expenditure`."
)

_EXAMPLE_COST = Argument("cost", "1 + x + w")
_BY_MARKET = Argument("by", "market")
_BY_SERIES = Argument("by", "series")
_CLUSTER_BY_SERIES = Argument("cluster", "series")
_OPTIMAL_INSTRUMENTS = Argument("optimal_instruments", True)

# When several rules are broken, the user is told of the first.
REFUSALS: tuple[Refusal, ...] = (
    Needs("log_costs", ("cost",), "`log_costs` refers to a cost equation, so `cost` is needed."),
    Needs(
        "cost_instruments",
        ("cost",),
        "`instruments` refers to a cost equation, so `cost` is needed.",
    ),
    Needs("cost_effects", ("cost",), "`absorb` refers to a cost equation, so `cost` is needed."),
    Needs("conduct", ("cost",), "`conduct` is about how firms set prices, so `cost` is needed."),
    Needs(
        "markup_scale",
        ("cost",),
        "`markup_scale` is about how firms set prices, so `cost` is needed.",
    ),
    Excludes(
        "conduct",
        ("no_markups",),
        "`conduct` acts on prices through the markups, and a `markup_scale` of 0 leaves none.",
    ),
    Needs(
        "expenditure",
        ("log_price",),
        "`expenditure` is for utility in the log of price, so write log(prices) in `demand`.",
    ),
    Excludes(
        "log_price",
        ("income",),
        "`income` divides the price in levels. With log(prices), let income shift its coefficient "
        "through `demographics`.",
    ),
    Excludes(
        "expenditure",
        ("output",),
        "Costs that move with output are derived for buyers who take one unit. With `expenditure`, "
        "leave that term out of `cost`.",
    ),
    Needs("rho_by_nest", ("nests",), "`rho_by_nest` refers to nests, so `nests` is needed."),
    Needs("subnests", ("nests",), "`subnests` refers to nests, so `nests` is needed."),
    Needs(
        "micro",
        ("income", "demographics", "random", "nests"),
        "`micro` says how consumers differ, so it needs `agents`, with `income` or `demographics`. "
        "For second choices, `random` or `nests` is enough.",
    ),
    Needs(
        "first_choice_survey",
        ("income", "demographics"),
        "Without second choices, `micro` ties the agents to their choices, so it needs `agents`, "
        "with `income` or `demographics`.",
    ),
    Needs(
        "income",
        ("agents",),
        "`income` refers to columns of the agents, so `agents` is needed.",
    ),
    Needs(
        "demographics",
        ("agents",),
        "`demographics` refers to columns of the agents, so `agents` is needed.",
    ),
    Excludes(
        "correlated",
        ("under_two_random_terms",),
        "`correlated` needs at least two terms in the `random` formula.",
    ),
    Excludes(
        "lognormal_price",
        ("common_price_coefficient",),
        "`lognormal_price` needs a price coefficient that varies. Add prices to the `random` "
        "formula or to `demographics`.",
    ),
    Excludes(
        "rule",
        ("agent_nodes",),
        "Both `integration` and the agents' nodes columns give the nodes. Leave out "
        "`integration`, or drop those columns.",
    ),
    Excludes(
        "importance",
        ("agent_nodes",),
        "The importance sampler draws the tastes itself, so the agents must be a population, "
        "without nodes columns. If they are already draws, leave out `integration`.",
    ),
    Excludes(
        "product_demographics",
        ("price_demographic",),
        "A demographic that differs by product cannot shift the price coefficient, since markups "
        "are derived for one price coefficient for each consumer.",
    ),
    Needs(
        "fit_mle",
        ("cost",),
        "Maximum likelihood explains prices too, so it needs a Model with a `cost` formula, such "
        f"as {_EXAMPLE_COST}, and with firm_ids. For demand alone, use `fit_gmm`.",
        (_EXAMPLE_COST,),
    ),
    Needs(
        "bias_correction",
        ("absorb",),
        "`bias_correction` is for a Model with `absorb`, and this one has none.",
    ),
    Excludes(
        "own_residuals",
        ("absorb", "persistence", "student", "variance"),
        "This likelihood has its own step for the linear parameters, so it cannot be used with "
        "`absorb`, `persistence`, `variance` or Student's `shocks`.",
    ),
    Excludes(
        "uncorrelated",
        ("no_supply", "exogenous_prices"),
        "`uncorrelated` is about cost shocks, so it needs `cost`, and a fit of demand alone leaves "
        "that equation out.",
    ),
    Needs("uncorrelated", ("cost",), "`uncorrelated` is about cost shocks, so it needs `cost`."),
    Excludes(
        "optimal_from_fit",
        ("exogenous_prices",),
        "With `exogenous_prices`, `optimal_instruments` cannot be a fit: it would instrument what "
        "is taken as exogenous.",
    ),
    Excludes(
        "optimal_instruments",
        ("exogenous_nests",),
        "With `exogenous_prices`, `optimal_instruments` cannot follow least squares on nests: it "
        "would instrument what is taken as exogenous.",
    ),
    Excludes(
        "weights",
        ("initial_update",),
        "Give `weights` or `initial_update`: each sets the first weights.",
    ),
    Excludes(
        "optimal_from_fit",
        ("weights", "initial_update"),
        "With a fit as `optimal_instruments` there is one search, from that fit. Leave out "
        "`weights` and `initial_update`.",
    ),
    Needs(
        "centre_clusters",
        ("clustered",),
        "`centre_clusters` needs clustering_ids in the data, or `cluster`.",
    ),
    Needs(
        "count_effects",
        ("absorb",),
        "`count_effects` is for a Model with `absorb`, and this one has none.",
    ),
    Excludes(
        "bootstrap",
        ("borrowed",),
        "This fit's weights or instruments came from another fit, which a bootstrap cannot "
        f"repeat. Use `steps` and {_OPTIMAL_INSTRUMENTS} in one call.",
        (_OPTIMAL_INSTRUMENTS,),
    ),
    Excludes(
        "bootstrap",
        ("micro",),
        "A bootstrap would need the survey's own rows, to draw its micro moments again. Use "
        "`cluster`, whose standard errors include the survey's sampling error.",
    ),
    Excludes(
        "bootstrap_markets",
        ("persistence",),
        f"Drawing markets would break the series that persist. Use {_BY_SERIES}.",
        (_BY_SERIES,),
    ),
    Needs(
        "bootstrap_series",
        ("cost",),
        f"{_BY_SERIES} solves for new prices, which needs a `cost` formula. For demand alone, use "
        f"{_BY_MARKET}, or fit again with {_CLUSTER_BY_SERIES}.",
        (_BY_SERIES, _BY_MARKET, _CLUSTER_BY_SERIES),
    ),
    Excludes(
        "vuong",
        ("micro",),
        "These models are not nested, and Vuong's test needs each observation's density, which a "
        "survey's means do not give. Compare them without `micro`.",
    ),
    Excludes(
        "profile",
        ("bias_correction",),
        "A fit that is corrected for bias is no maximum of the likelihood, so it has no profile "
        "and no test of values. Use its confidence_intervals() or bootstrap().",
    ),
    Excludes(
        "entrants",
        ("product_demographics",),
        "`add` cannot know an entrant's demographics, which differ by product.",
    ),
    Excludes("surplus", ("unit_log_price",), NO_SURPLUS),
)


def features_in(arguments: Arguments) -> frozenset[str]:
    """The names of the features that some arguments use."""
    return frozenset(feature.name for feature in FEATURES if feature.is_used(arguments))


def require_compatible(arguments: Arguments, model_features: Collection[str] = ()) -> None:
    """Refuse a call whose features do not work together.

    Args:
        arguments: the call's arguments by name, once their values have been validated. A feature
            that is no argument is stated in the same way, as in {"clustered": True}. Names that
            no feature reads are ignored.
        model_features: for a fit or a use of one, `Specification.features`. The model's features
            count as used, but their own rules were checked when the model was built.

    Raises:
        InputError: with the reason of the first rule in `REFUSALS` that the call breaks.
    """
    requested = features_in(arguments)
    used = requested.union(model_features)
    for refusal in REFUSALS:
        if refusal.feature not in requested:
            continue
        has_other = not used.isdisjoint(refusal.others)
        is_broken = not has_other if isinstance(refusal, Needs) else has_other
        if is_broken:
            raise InputError(refusal.reason, mentions=refusal.mentions)


def markdown_table() -> str:
    """The refusals, as the table in docs/reference/combinations.md."""
    labels = {feature.name: feature.label or f"`{feature.name}`" for feature in FEATURES}
    lines = ["| feature | needs | is refused with | the error |", "| --- | --- | --- | --- |"]
    for refusal in REFUSALS:
        others = " or ".join(labels[name] for name in refusal.others)
        needed, excluded = (others, "") if isinstance(refusal, Needs) else ("", others)
        lines.append(f"| {labels[refusal.feature]} | {needed} | {excluded} | {refusal.reason} |")
    return "\n".join(lines)
