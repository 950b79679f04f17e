"""What a component of the shocks' distribution adds to its mathematics, for users' sake."""

from typing import ClassVar, Self

from blpmle.core.distributions.component import Component
from blpmle.errors import Argument
from blpmle.inputs.specification import Specification
from blpmle.options.settings import Settings


class ShockComponent(Component):
    """A component that a fit can ask for, and describe.

    Attributes:
        stem: the names of its parameters up to any bracket, such as "ar" for "ar[xi]".
        option: the argument by which a user asks for it, for messages. An argument that has no one
            value is given as its name in backticks.
        title: the words for such shocks in a fit's summary.
        null_at_bound: whether the distribution without this component lies at a bound of its
            parameters. A likelihood ratio's distribution is then a mixture of χ².
    """

    stem: ClassVar[str] = ""
    option: ClassVar[Argument | str] = ""
    title: ClassVar[str] = ""
    null_at_bound: ClassVar[bool] = False

    @classmethod
    def read(cls, spec: Specification, settings: Settings) -> Self | None:
        """Build the component, if the model or the fit's options ask for it.

        Args:
            spec: the model and its data.
            settings: the options of the fit.

        Returns:
            The component, or None if it is not wanted.

        Raises:
            InputError: if it is wanted and the data cannot support it.
        """
        raise NotImplementedError

    def advice(self, value: float) -> str:
        """A sentence that tells the user what to do about an estimate at this bound."""
        return "Check the model."
