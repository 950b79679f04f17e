"""The slope of marginal cost in output. It enters the Jacobian, so it is part of θ."""

from blpmle.core.layout import OUTPUT, Array, Block, Declared, Sample, Statement

SHIFT = 0.3  # of a cost, for a standard deviation of output, moves utilities by about one


class Output(Block):
    kind, of_supply = OUTPUT, True

    @classmethod
    def read(cls, statement: Statement) -> Declared | None:
        if cls.kind not in statement.data:
            return None
        names, sizes = statement.data[cls.kind]
        return Declared(cls(names), data=sizes)

    def units(self, sample: Sample) -> float:
        price = 1.0 if sample.form.log_costs else sample.median_price or 1.0
        return SHIFT * price / (float(sample.output.std()) or 1.0)

    def starts(self, draws: Array) -> Array:
        return draws / 10

    def endogenous(self, sample: Sample) -> dict[str, Array]:
        return {OUTPUT: sample.output}
