"""Whether dummies or absorbed effects for small groups spoil the estimates or their errors."""

from collections.abc import Iterator

import numpy as np

from blpmle.checks.case import Case
from blpmle.core.layout import Codes, Sample, crossed
from blpmle.errors import Notice, listing
from blpmle.shocks.persistence import has_series_effects, series_and_periods

# Each √N effects within markets bias the likelihood by a half to two standard errors. A warning
# needs this multiple of √N.
MANY_EFFECTS = 0.5

# With this many regressors for each row, the Hessian's standard errors are a tenth too small.
MANY_REGRESSORS = 0.2

# A formula with no more regressors than this is never blamed, however few rows there are.
FEW_REGRESSORS = 10


def harmless_effects(sample: Sample) -> float:
    """The most effects within markets that leave the likelihood's bias small."""
    return MANY_EFFECTS * np.sqrt(len(sample.market))


def small_groups(case: Case) -> Iterator[Notice]:
    """Warn, at most once, of the incidental-parameters bias.

    Each effect takes a degree of freedom that the likelihood's Jacobian does not count.
    """
    if not case.result.estimator.uses_jacobian:
        return
    if _has_uncorrected_bias(case):
        yield Notice(
            "uncorrected-effects",
            "These absorbed effects bias maximum likelihood, by up to several standard errors, "
            "and more markets do not remove that bias. Leave `bias_correction` on.",
        )
        return

    rows = len(case.spec.index)
    for side, regressors in case.evidence.regressors.items():
        size = f"({regressors.columns:,} columns for {rows:,} rows)"
        if regressors.within_markets > harmless_effects(case.spec.sample):
            yield Notice(
                "dummies-within-markets",
                f"The {side} formula has dummies for small groups within markets {size}. They bias "
                "maximum likelihood, by up to several standard errors, and more markets do not "
                "remove that bias. Give them to `absorb`, which corrects it; or use GMM, which has "
                "none.",
            )
            return
        if regressors.columns > max(MANY_REGRESSORS * rows, FEW_REGRESSORS):
            yield Notice(
                "many-dummies",
                f"The {side} formula has dummies for small groups {size}. They can bias maximum "
                "likelihood, and they make its standard errors too small. Give them to `absorb`, "
                "use coarser groups, or compare with GMM.",
            )
            return


def unmeasured_errors(case: Case) -> Iterator[Notice]:
    """Name the coefficients whose standard errors a sandwich cannot give."""
    if not case.evidence.unmeasured:
        return
    settings = case.result.settings
    unit = "row" if settings.clusters is None else "cluster"
    sentences = [
        f"There is no standard error for {listing(case.evidence.unmeasured, limit=8)}: each rests "
        f"on about one {unit}, whose shocks it fits, so {settings.std_errors} errors would be far "
        "too small.",
        case.result.estimator.unmeasured_coefficients_note,
        "The other errors stand. To test these coefficients, use the Hessian's errors of maximum "
        "likelihood, or groups that span more of the data.",
    ]
    yield Notice("unmeasured-coefficients", " ".join(filter(None, sentences)))


def _has_uncorrected_bias(case: Case) -> bool:
    """Whether the bias correction is off, although the absorbed effects need it."""
    sample, settings = case.spec.sample, case.result.settings
    factors = [codes for effects in sample.effects for codes in effects.factors]
    if settings.bias_correction or not factors:
        return False
    if settings.persistence:
        series, _ = series_and_periods(case.spec)
        if has_series_effects(sample, series):
            return True
    harmless = harmless_effects(sample)
    singletons = sample.exactly_fitted.any(0).sum()
    if singletons > harmless:
        return True
    return any(_effects_within_markets(codes, sample.market) > harmless for codes in factors)


def _effects_within_markets(codes: Codes, market: Codes) -> float:
    """The number of one factor's effects that tie together the residuals of a market's rows.

    It is Σ H_jk² over the pairs of different rows in a market, for the hat matrix H of the factor's
    dummies. H_jk is one over the size of the group if both rows are in it, and otherwise zero.
    """
    cells = crossed([codes, market])
    partners = np.bincount(cells)[cells] - 1
    group_sizes = np.bincount(codes)[codes]
    return np.sum(partners / group_sizes**2)
