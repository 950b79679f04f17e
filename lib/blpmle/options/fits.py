"""The options of `Model.fit_mle` and `Model.fit_gmm`.

An option that needs no data, and that a refit must repeat, is a field of one of the three classes
whose names end in `Choices`. `Settings` inherits those classes, so the option reaches the estimator
and is saved with no further code. Any other option is a field of a class whose name ends in
`Options`, and `blpmle.fitting` matches it with the data.
"""

# Ruff does not know that `option` returns a dataclass field.
# ruff: noqa: RUF009

from __future__ import annotations

from dataclasses import MISSING, dataclass, fields
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from blpmle.arguments import switch, whole
from blpmle.options.declaration import (
    Flag,
    OptionSet,
    choice_option,
    number_or_text,
    option,
    switch_option,
)

if TYPE_CHECKING:
    from blpmle.core.estimators.likelihood import Likelihood

# The most searches that one fit may ask for.
MAX_STARTS = 1_000


def _switch_or_none(name: str, value: Any) -> bool | None:
    """Check a switch whose default depends on the model, and is written None."""
    return None if value is None else switch(name, value)


def _bounds_from_text(text: str) -> list[float | str | None]:
    """Convert LOW,HIGH. A side that is left empty is open."""
    return [number_or_text(side) if side.strip() else None for side in text.split(",")]


@dataclass(frozen=True, kw_only=True, eq=False)
class CommonChoices(OptionSet):
    """The options of both estimators that pass into `Settings` as they are."""

    known_zeros: bool = switch_option(
        "the standard errors treat a sigma that ends at zero as known, as published tables often "
        "do."
    )
    inversion: Literal["newton", "squarem"] = choice_option(
        ["newton", "squarem"],
        'the solver for mean utilities. "newton" and "squarem" give the same fit, and Newton\'s '
        "method is faster.",
        has_flag=False,
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class LikelihoodChoices(OptionSet):
    """The options of maximum likelihood that pass into `Settings` as they are."""

    persistence: bool = switch_option(
        "each shock follows an autoregression along its series, with the parameters ar[xi] and "
        "ar[u]."
    )
    shocks: Literal["normal", "student"] = choice_option(
        ["normal", "student"],
        "the distribution of the shocks. Student's has heavy tails, and the parameter df.",
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class GMMChoices(OptionSet):
    """The options of GMM that pass into `Settings` as they are."""

    steps: int = option(
        2,
        "1 or 2. The second step uses the weights that are efficient at the first step's estimate.",
        Flag(convert=int, choices=[1, 2]),
        check=partial(whole, least=1, most=2),
    )
    initial_update: bool = switch_option(
        "the first step uses the weights that are efficient at the first start."
    )
    centre_clusters: bool = switch_option(
        "the moments are centred after they are summed in clusters, and not before."
    )
    uncorrelated: bool = switch_option(
        "add the moment that demand and cost shocks are uncorrelated, which identifies alpha with "
        "no instrument."
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class FitOptions(CommonChoices):
    """The arguments that `fit_mle` and `fit_gmm` share."""

    # The estimator's name in `Settings`, and in the command line's --method.
    method: ClassVar[str]

    start: Any = option(
        None,
        "values by name for any nonlinear parameters, or a list of such starts. Other "
        "parameters are ignored, so another fit's `estimates` will do.",
        Flag(
            "NAME=VALUE",
            pairs=True,
            convert=number_or_text,
            help="a parameter's value at the start of the first search.",
        ),
    )
    starts: int = option(
        3,
        "the number of searches. Scattered starts follow any that `start` gives.",
        Flag("N", convert=int),
        check=partial(whole, least=1, most=MAX_STARTS),
    )
    seed: int = option(
        0,
        "the seed of the scattered starts.",
        Flag("N", convert=int),
        check=partial(whole, least=0),
    )
    fixed: Any = option(
        None,
        "values by name at which to hold any nonlinear parameters or, in a likelihood, any "
        "parameter of the shocks' distribution. With all of them, the fit is the criterion at "
        "those values.",
        Flag(
            "NAME=VALUE",
            "fix",
            pairs=True,
            convert=number_or_text,
            help="hold a parameter at a value.",
        ),
    )
    cluster: Any = option(
        None,
        "a column's name, or a value for each row, by which to cluster the standard errors. In GMM "
        "it also clusters the weights, in place of clustering_ids, and False means no clusters.",
        Flag("COLUMN", help="cluster the standard errors, and GMM's weights, by this column."),
        Flag(name="no-cluster", constant=False, method="gmm", help="ignore the clustering_ids."),
    )
    progress: bool = option(
        True,
        "whether a long fit reports its progress to standard error.",
        Flag(name="quiet", constant=False, section="output", help="show no progress."),
    )

    def choices(self) -> dict[str, Any]:
        """The options that pass into `Settings` as they are, by name."""
        return {
            each.name: getattr(self, each.name)
            for group in (CommonChoices, LikelihoodChoices, GMMChoices)
            if isinstance(self, group)
            for each in fields(group)
        }


@dataclass(frozen=True, kw_only=True, eq=False)
class LikelihoodOptions(LikelihoodChoices, FitOptions):
    """The arguments of `fit_mle`."""

    method: ClassVar[str] = "mle"

    variance: Any = option(
        None,
        "a formula in which the log standard deviation of each shock is linear, or "
        '{"demand": ..., "cost": ...}. The slopes are log_sd[xi, x] and log_sd[u, x].',
        Flag("F", help="a formula in which the log standard deviation of each shock is linear."),
        Flag("F", "demand-variance", key="demand", help="`variance` for the demand shock only."),
        Flag("F", "cost-variance", key="cost", help="`variance` for the cost shock only."),
    )
    bias_correction: bool | None = option(
        None,
        "whether to remove the bias that absorbed effects cause. By default it is removed whenever "
        "there are such effects.",
        Flag(negatable=True),
        check=_switch_or_none,
    )
    std_errors: Literal["hessian", "clustered"] = choice_option(
        ["hessian", "clustered"],
        "standard errors from the inverse Hessian, or from a sandwich that is clustered by market.",
    )
    likelihood: type[Likelihood] = option(
        MISSING, "a subclass of `blpmle.core.likelihood.Likelihood`, to study a variant of it."
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class GMMOptions(GMMChoices, FitOptions):
    """The arguments of `fit_gmm`."""

    method: ClassVar[str] = "gmm"

    bounds: Any = option(
        None,
        "a lower and an upper bound by name, either of which may be None, for any nonlinear "
        'parameters. With {"sigma[x]": (None, None)}, that sigma may be negative.',
        Flag(
            "NAME=LOW,HIGH",
            "bound",
            pairs=True,
            convert=_bounds_from_text,
            help='the bounds of a parameter, as in "sigma[x]=-inf,inf".',
        ),
    )
    count_effects: bool | None = option(
        None,
        "whether the standard errors count the degrees of freedom that absorbed effects take. By "
        "default they do if there is more than one effect for 16 rows. PyBLP's never do.",
        Flag(negatable=True),
        check=_switch_or_none,
    )
    weights: Any = option(
        None,
        "a fit of the same rows. The first step then uses the weights that are efficient at that "
        "fit's residuals, in place of those of two-stage least squares.",
    )
    optimal_instruments: Any = option(
        False,
        "take one more step, with approximate optimal instruments. Given a fit of the same model, "
        "take only that step, from that fit.",
        Flag(help="take one more step, with approximate optimal instruments."),
    )
    supply: bool = option(
        True,
        "if False, only the moments of demand are used, and cost shifters are instruments.",
        Flag(name="no-supply", constant=False, help="use only the moments of demand."),
        check=switch,
    )
    exogenous_prices: bool = switch_option(
        "fit demand alone, with price as its own instrument. A plain logit is then least squares, "
        "and so is a nested logit if the data have no demand instruments."
    )
