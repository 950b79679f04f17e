"""What is measured at an estimate for the checks alone. Unlike a `Result`, it is not saved."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from blpmle.core.layout import Array, Codes


class FirstStage(NamedTuple):
    """How well one equation's excluded instruments predict its endogenous variables.

    Attributes:
        statistics: the F statistic for each variable. It is empty if either fault below holds.
        effective: likewise, the effective F statistics, which respect the fit's clusters.
        price_not_instrumented: whether the price is endogenous and no instrument is excluded.
        reproduced: the variable that the instruments predict exactly, if any.
    """

    statistics: dict[str, float]
    effective: dict[str, float]
    price_not_instrumented: bool = False
    reproduced: str | None = None


class Regressors(NamedTuple):
    """The size of one equation's design.

    Attributes:
        columns: the number of regressors.
        within_markets: how many of them act as dummies for groups within a market. It is zero if
            there are too few regressors for that to matter.
    """

    columns: int
    within_markets: float


class NestGaps(NamedTuple):
    """How far each nest's ρ exceeds the ρ of the subnests. Each field has an entry for each nest.

    Attributes:
        positions: where θ has the nest's ρ.
        gaps: that ρ less rho[subnests].
        std_errors: the standard error of the gap.
    """

    positions: Codes
    gaps: Array
    std_errors: Array


class JointInfluence(NamedTuple):
    """What leaving out all the influential rows together would do.

    Attributes:
        positions: the parameters that were examined, which start with the estimated θ.
        shifts: how many standard errors each of them would move.
    """

    positions: Codes
    shifts: Array


class GMMComparison(NamedTuple):
    """What the test against GMM found, beyond `Result.agreement`.

    Attributes:
        shifts: how many standard errors GMM's step moves each θ, with shape (2, K). The first row
            is on both sides' moments, and the second on demand's alone.
        cluster: what a GMM fit should cluster by, or None if no grouping has enough clusters.
        supply_moments_disagree: whether the supply moments move GMM from where demand's alone put
            it. It is measured only if `agreement.cause_is_unclear`.
    """

    shifts: Array
    cluster: str | None
    supply_moments_disagree: bool = False


class FinerNodes(NamedTuple):
    """What more integration nodes would change, apart from the simulation errors.

    Attributes:
        size: the number of those nodes in a market.
        frees_sigma: whether a σ that is near zero would take a moderate value.
        markup_change: the largest relative change in a markup.
    """

    size: int
    frees_sigma: bool
    markup_change: float


@dataclass(frozen=True)
class Evidence:
    """The measurements on one fit. A field keeps its default if its measurement does not apply.

    Attributes:
        free_sigmas: a mask of the θ that are estimated standard deviations, with shape (K,).
        cost_floor: the floor that the criterion puts under costs before it takes logs, if any.
        regressors: by "demand" and "cost", for a criterion that dummies can bias.
        unmeasured: the names of the coefficients whose standard errors were withdrawn.
        at_pole: whether the estimate is at a pole of the likelihood.
        pole_is_higher: whether a search could reach a pole that is higher than the estimate.
        nest_gaps: if the ρ of some nest exceeds that of the subnests.
        micro_p_value: that of the χ² test that the model matches its micro moments.
        joint_influence: if some rows are influential.
        gmm_comparison: if the estimate was tested against GMM.
        gmm_step_failed: whether that test could not be computed.
        finer_nodes: if the simulation errors are to be blamed on too few integration nodes.
        reweighted: whether they are instead to be blamed on the user's sample of agents.
    """

    free_sigmas: np.ndarray
    cost_floor: float | None
    regressors: dict[str, Regressors] = field(default_factory=dict)
    unmeasured: list[str] = field(default_factory=list)
    at_pole: bool = False
    pole_is_higher: bool = False
    nest_gaps: NestGaps | None = None
    micro_p_value: float | None = None
    joint_influence: JointInfluence | None = None
    gmm_comparison: GMMComparison | None = None
    gmm_step_failed: bool = False
    finer_nodes: FinerNodes | None = None
    reweighted: bool = False
