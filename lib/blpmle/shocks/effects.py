"""Fixed effects, which give the shocks a free mean in each group of rows."""

from typing import Self

from blpmle.core.layout import Sample
from blpmle.inputs.specification import Specification
from blpmle.options.settings import Settings
from blpmle.shocks.base import ShockComponent


class AbsorbedEffects(ShockComponent):
    """The effects that the model absorbs, and the treatment of singletons.

    A singleton is a shock that an effect or a dummy of its own fits exactly.

    Args:
        sample: the data, with its effects.
        leaves_out_singletons: whether singletons are integrated out of the density.
    """

    def __init__(self, sample: Sample, leaves_out_singletons: bool) -> None:
        self.effects = sample.effects if any(sample.effects) else None
        self.fitted_exactly = sample.exactly_fitted.T if leaves_out_singletons else None

    @classmethod
    def read(cls, spec: Specification, settings: Settings) -> Self | None:
        """Build the component if there are effects to absorb or singletons to leave out.

        The paper's likelihood counts a row that has a dummy of its own, as it ignores the degree of
        freedom of any other regressor. Every other likelihood leaves such rows out. The setting
        `singletons` overrides both, so that two fits can be compared on the same rows.
        """
        absorbs = any(spec.sample.effects)
        if settings.singletons is None:
            leaves_out = (
                absorbs
                or settings.persistence
                or settings.shocks != "normal"
                or settings.variance_columns is not None
            )
        else:
            leaves_out = settings.singletons == "out"
        leaves_out = bool(leaves_out and spec.sample.exactly_fitted.any())
        return cls(spec.sample, leaves_out) if absorbs or leaves_out else None
