"""The tastes: α, the normal tastes with their Cholesky factor, and the demographics' π."""

import numpy as np

from blpmle.core.layout import ALPHA, PRICES, Array, Block, Declared, Sample, Statement

# At an α of one natural unit, a typical consumer has about this price elasticity.
UNIT_ELASTICITY = 3

# A taste in the exponent of a lognormal price coefficient has this natural unit, per unit of its ν.
LOGNORMAL_UNIT = 0.5

# A ν counts as constant if its variance is under this fraction of its mean square.
CONSTANT_VARIANCE = 1e-12


class Taste(Block):
    """Tastes whose natural unit gives x θ ν a root mean square of one."""

    def units(self, sample: Sample) -> Array:
        form = sample.form
        nu_squares = sample.node_moments(2)
        if not self.positive:
            # The mean of ν moves every consumer alike, and δ or α takes that up.
            variances = nu_squares - sample.node_moments(1) ** 2
            varies = variances > CONSTANT_VARIANCE * nu_squares
            nu_squares = np.where(varies, variances, nu_squares)
        x_squares = np.mean(sample.characteristics**2, axis=0)
        if form.lognormal:
            x_squares[form.on_price[form.tastes]] = 1 / LOGNORMAL_UNIT**2
        sizes = np.sqrt(x_squares * nu_squares)[form.place(self.kind)]
        return 1 / np.where(sizes > 0, sizes, 1.0)


class Price(Block):
    """α, the sensitivity to price, which is positive."""

    kind = "alpha"
    positive = True

    @classmethod
    def read(cls, statement: Statement) -> Declared:
        return Declared(cls(("alpha",), (PRICES,)), [statement.prices], [ALPHA])

    def units(self, sample: Sample) -> Array:
        typical_nu = np.exp(sample.average(lambda nodes: np.log(np.abs(nodes[ALPHA]))))
        typical_price = sample.median_price or float(np.mean(np.abs(sample.prices)))
        per_log_price = sample.form.price_function.per_log_price(typical_price)
        return UNIT_ELASTICITY / (typical_nu * per_log_price)

    def starts(self, draws: Array) -> Array:
        """Start within a factor of three of the natural unit."""
        return 3**draws

    def endogenous(self, sample: Sample) -> dict[str, Array]:
        return {PRICES: sample.characteristics[:, ALPHA]}


class Sigmas(Taste):
    """Standard deviations or, if tastes are correlated, the diagonal of their Cholesky factor."""

    kind = "sigma"
    positive = True

    @classmethod
    def read(cls, statement: Statement) -> Declared | None:
        terms = tuple(statement.random)
        if not terms:
            return None
        labels = [statement.label(term) for term in terms]
        if statement.options.get("correlated"):
            names = tuple(f"sigma[{label}, {label}]" for label in labels)
        else:
            names = tuple(f"sigma[{label}]" for label in labels)
        characteristics = list(statement.random.values())
        return Declared(cls(names, terms), characteristics, range(1, 1 + len(terms)))

    def starts(self, draws: Array) -> Array:
        """Start within a factor of four of 0.7 natural units."""
        return 0.7 * 4**draws


class Correlations(Taste):
    """The entries under the diagonal of the tastes' Cholesky factor.

    Each multiplies its row's characteristic and its column's normal draw.
    """

    kind = "correlation"

    @classmethod
    def read(cls, statement: Statement) -> Declared | None:
        if not statement.options.get("correlated"):
            return None
        random = list(statement.random)
        rows, columns = np.tril_indices(len(random), -1)
        terms = tuple(random[row] for row in rows)
        labels = [statement.label(term) for term in random]
        names = tuple(
            f"sigma[{labels[row]}, {labels[column]}]"
            for row, column in zip(rows, columns, strict=True)
        )
        characteristics = [statement.random[term] for term in terms]
        return Declared(cls(names, terms), characteristics, list(1 + columns))

    def starts(self, draws: Array) -> Array:
        """Start near independent tastes."""
        return draws / 8


class Demographics(Taste):
    """The π, each of which multiplies a characteristic and a consumer's demographic."""

    kind = "pi"

    @classmethod
    def read(cls, statement: Statement) -> Declared | None:
        shifted = statement.shifted
        if not shifted:
            return None
        names = tuple(f"pi[{statement.label(term)}, {shifter}]" for term, shifter in shifted)
        terms = tuple(term for term, _ in shifted)
        first_row = 1 + len(statement.random)
        rows = range(first_row, first_row + len(shifted))
        return Declared(cls(names, terms), list(shifted.values()), rows)
