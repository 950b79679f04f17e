"""Whether other draws or finer integration nodes would change the estimates."""

from collections.abc import Iterator

import numpy as np

from blpmle.arguments import Call
from blpmle.checks.case import Case
from blpmle.checks.evidence import FinerNodes
from blpmle.checks.shifts import LARGE_SHIFT, describe_shift, parameter_to_name
from blpmle.errors import Argument, Notice
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result

# If finer nodes change a markup by this fraction, one Newton step can understate what they do.
LARGE_MARKUP_CHANGE = 0.25

_SAMPLER = Argument("integration", Call("blpmle.integration.importance"))
_USE_THE_SAMPLER = f"give `agents` the population, without nodes, and pass {_SAMPLER}."


def simulation_errors(case: Case) -> Iterator[Notice]:
    """Warn if the estimates depend on a quadrature rule, or on the user's own draws."""
    spec, evidence = case.spec, case.evidence
    size = spec.sample.most_consumers
    effect = _effect_on_estimates(spec, case.result)

    if evidence.finer_nodes is not None:
        effect = effect or other_effect(evidence.finer_nodes)
        if effect is None:
            return
        finding = (
            f"The estimates depend on the integration nodes: {evidence.finer_nodes.size:,} in "
            f"place of {size:,} would {effect}."
        )
        if spec.node_source == "agents":
            advice = f"Give more agents until the estimates settle, or {_USE_THE_SAMPLER}"
            yield Notice("too-few-nodes", f"{finding} {advice}", [_SAMPLER])
        else:
            yield Notice("too-few-nodes", f"{finding} Raise `integration` until they settle.")
    elif evidence.reweighted and effect is not None:
        yield Notice(
            "too-few-agents",
            f"The estimates depend on the draws: others in place of these {size:,} would {effect}. "
            "That is a lower bound, since it misses the consumers who were never drawn. Instead, "
            f"{_USE_THE_SAMPLER}",
            [_SAMPLER],
        )


def sampler_errors(spec: Specification, result: Result) -> Iterator[Notice]:
    """Warn if the estimates depend on the importance sampler's draws.

    This is not in `CHECKS`, because the sampler may refit on more draws. It checks its last fit.

    Args:
        spec: the model on the draws that the fit used.
        result: the fit, with its simulation errors.
    """
    effect = _effect_on_estimates(spec, result)
    if effect is not None:
        growing = Argument("size", None)
        yield Notice(
            "too-few-draws",
            f"The estimates depend on the draws: other samples of {spec.sample.most_consumers:,} "
            f"consumers a market would {effect}. Raise the `size` of the importance sampler, or "
            f"pass {growing}.",
            [growing],
        )


def draws_at_limit(result: Result, size: int) -> Notice:
    """The warning that the sampler stopped at `size` consumers, before its errors were small."""
    return Notice(
        "draws-at-limit",
        f"The draws stopped growing at their limit of {size:,} consumers a market, where a "
        f"simulation error is still {result.simulation_ratios.max():.2f} of its standard error. "
        "Report `simulation_errors` too, give a larger `size`, or simplify the random tastes.",
    )


def other_effect(nodes: FinerNodes) -> str | None:
    """In words, a large effect of finer nodes that the simulation errors do not show, if any."""
    if nodes.frees_sigma:
        return "raise a sigma that the noise of these draws holds near zero"
    if nodes.markup_change >= LARGE_MARKUP_CHANGE:
        return f"change a markup by {nodes.markup_change:.0%}"
    return None


def _effect_on_estimates(spec: Specification, result: Result) -> str | None:
    """In words, what the simulation errors say that other draws would do, if that is large."""
    ratios = result.simulation_ratios
    if np.isinf(ratios.max()):
        return "make this estimate infeasible"
    if ratios.max() < LARGE_SHIFT:
        return None
    k = parameter_to_name(ratios, LARGE_SHIFT)
    return f"move {result.names(spec)[k]} by {describe_shift(ratios[k])}"
