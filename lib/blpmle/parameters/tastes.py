"""The tastes: α, the normal ones with their Cholesky factor, and the demographics' π."""

import numpy as np

from blpmle.core.layout import ALPHA, PRICES, Array, Block, Declared, Sample, Statement
from blpmle.errors import InputError

ELASTICITY = 3  # α's unit gives a typical consumer this price elasticity


class Taste(Block):
    def units(self, sample: Sample) -> Array:
        form, squares = sample.form, sample.node_moments(2)
        if not self.positive:  # the mean of ν moves every consumer alike, which δ or α takes up
            variances = squares - sample.node_moments(1) ** 2
            squares = np.where(variances > 1e-12 * squares, variances, squares)
        sizes = np.mean(sample.characteristics**2, axis=0)
        if form.lognormal:  # these act on a logarithm, where a half is a large move
            sizes[form.on_price[form.tastes]] = 4.0
        spread = np.sqrt(sizes * squares)[form.place(self.kind)]
        return 1 / np.where(spread > 0, spread, 1.0)


class Price(Block):
    kind, positive = "alpha", True

    @classmethod
    def read(cls, statement: Statement) -> Declared:
        return Declared(cls(("alpha",), (PRICES,)), [statement.prices], [ALPHA])

    def units(self, sample: Sample) -> Array:
        slope = np.exp(sample.average(lambda nodes: np.log(np.abs(nodes[ALPHA]))))
        return ELASTICITY / (slope * (sample.median_price or np.mean(np.abs(sample.prices))))

    def starts(self, draws: Array) -> Array:
        return 3**draws

    def endogenous(self, sample: Sample) -> dict[str, Array]:
        return {PRICES: sample.prices}


class Sigmas(Taste):
    """Standard deviations or, if tastes are correlated, the diagonal of their Cholesky factor."""

    kind, positive = "sigma", True

    @classmethod
    def read(cls, statement: Statement) -> Declared | None:
        terms, correlated = tuple(statement.random), statement.options.get("correlated")
        names = tuple(f"sigma[{x}, {x}]" if correlated else f"sigma[{x}]" for x in terms)
        columns, rows = list(statement.random.values()), range(1, 1 + len(terms))
        return Declared(cls(names, terms), columns, rows) if terms else None

    def starts(self, draws: Array) -> Array:
        return 0.7 * 4**draws


class Correlations(Taste):
    """The entries under that diagonal. Each loads its row's term on its column's normal taste."""

    kind = "correlation"

    @classmethod
    def read(cls, statement: Statement) -> Declared | None:
        if not statement.options.get("correlated"):
            return None
        if len(random := list(statement.random)) < 2:
            raise InputError("`correlated` needs at least two terms in the `random` formula.")
        rows, columns = np.tril_indices(len(random), -1)
        terms = tuple(random[row] for row in rows)
        names = tuple(f"sigma[{x}, {random[k]}]" for x, k in zip(terms, columns, strict=True))
        return Declared(cls(names, terms), [statement.random[x] for x in terms], list(1 + columns))

    def starts(self, draws: Array) -> Array:
        return draws / 8


class Demographics(Taste):
    kind = "pi"

    @classmethod
    def read(cls, statement: Statement) -> Declared | None:
        pairs, first = statement.shifted, 1 + len(statement.random)
        block = cls(tuple(f"pi[{x}, {d}]" for x, d in pairs), tuple(x for x, _ in pairs))
        rows = range(first, first + len(pairs))
        return Declared(block, list(pairs.values()), rows) if pairs else None
