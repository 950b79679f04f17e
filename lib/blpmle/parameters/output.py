"""The slope of marginal cost in output. `core.market.costs` has the cost function."""

from blpmle.core.layout import OUTPUT, Array, Block, Declared, Sample, Statement
from blpmle.core.market.costs import index_unit

# At a slope of one natural unit, a standard deviation of output moves costs by this fraction of the
# median price. A change in price of that size moves utilities by about one.
UNIT_COST_CHANGE = 0.3

# Starting values are within this many natural units of zero.
START_RADIUS = 0.1


class Output(Block):
    """The slope γ_q, which is part of θ because it enters the Jacobian.

    The block's data are the market's size for each row, which turns shares into quantities.
    """

    kind = OUTPUT
    of_supply = True

    @classmethod
    def read(cls, statement: Statement) -> Declared | None:
        if cls.kind not in statement.data:
            return None
        names, market_sizes = statement.data[cls.kind]
        return Declared(cls(names), data=market_sizes)

    def units(self, sample: Sample) -> float:
        output_deviation = float(sample.output.std()) or 1.0
        return UNIT_COST_CHANGE * index_unit(sample) / output_deviation

    def starts(self, draws: Array) -> Array:
        return START_RADIUS * draws

    def endogenous(self, sample: Sample) -> dict[str, Array]:
        return {OUTPUT: sample.output}
