"""The components that the distribution of the shocks can have.

Each is a `ShockComponent`, which says when a fit asks for it and how it changes the density.
`blpmle.core.distributions` writes that density down, and estimates any list of components.
"""

from blpmle.inputs.specification import Specification
from blpmle.options.settings import Settings
from blpmle.shocks.base import ShockComponent
from blpmle.shocks.effects import AbsorbedEffects
from blpmle.shocks.persistence import Persistence
from blpmle.shocks.tails import StudentTails
from blpmle.shocks.variance import Heteroskedasticity

# A fit lists the components' parameters in this order.
COMPONENTS: list[type[ShockComponent]] = [
    AbsorbedEffects,
    Persistence,
    StudentTails,
    Heteroskedasticity,
]


def components_of(spec: Specification, settings: Settings) -> list[ShockComponent]:
    """Build the components of a likelihood.

    Args:
        spec: the model and its data.
        settings: the options of the fit.

    Returns:
        The components that they ask for. The paper's distribution has none.
    """
    candidates = (component_type.read(spec, settings) for component_type in COMPONENTS)
    return [component for component in candidates if component is not None]


def component_type_of(parameter: str) -> type[ShockComponent] | None:
    """The class that owns a parameter's name, such as "ar[xi]", or None if no component does."""
    stem = parameter.split("[")[0]
    for component_type in COMPONENTS:
        if stem and component_type.stem == stem:
            return component_type
    return None
