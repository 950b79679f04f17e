"""The tables of the main estimates."""

from collections.abc import Callable
from functools import partial

import pandas as pd

from replication.automobile.exhibits.labels import (
    ESTIMATORS,
    bracketed,
    parameter_rows,
)
from replication.automobile.exhibits.results import Results
from replication.publishing.formats import number, percent
from replication.publishing.tables import Row, Section, Span, Table


def likelihood_table(results: Results) -> Table:
    """Tabulate both likelihoods on the paper's draws, and on accurate ones."""
    fitted = {"mle_published": 3, "mle": 3, "mle_published_converged": 2, "mle_converged": 2}
    body: list[Row | Section] = []
    for entry in parameter_rows():
        if isinstance(entry, Section):
            body.append(entry)
            continue
        name, label = entry
        cells = [label, *_pair(results.printed, "mle_published", name, 2)]
        for estimator, places in fitted.items():
            cells += _pair(results.ours, estimator, name, 2, places)
        body.append(cells)
    fits = results.fits.reindex(list(fitted))

    def fact(label: str, column: str, show: Callable[[float], str]) -> Row:
        return [label, "", "", *(Span(show(value), 2) for value in fits[column])]

    rises = zip(fits["merger"], fits["merger_std_error"], strict=True)
    merger = []
    for rise, std_error in rises:
        merger += [number(100 * rise), bracketed(100 * std_error, 2)]
    body += [
        Section(),
        fact("Draws a year", "draws", partial(number, decimals=0)),
        fact("Log-likelihood, ℓ", "log_likelihood", partial(number, decimals=1)),
        fact("Mean own elasticity", "mean_own_elasticity", number),
        fact("Median markup", "median_markup", percent),
        ["Merger, % on price", "", "", *merger],
    ]
    titles = "Original", "Replicated", "Corrected", "Replicated", "Corrected"
    return Table(
        [
            ["", Span("On the original draws", 6), Span("On accurate draws", 4)],
            ["", *(Span(title, 2) for title in titles)],
        ],
        body,
        notes="Standard errors are in parentheses. They invert the Hessian, and a σ that cannot be "
        "told from zero has none. The accurate draws are from our sampler. The replicated "
        "ℓ lacks a term, so it is not comparable with the corrected one. The merger is of the two "
        "largest makers of 1990, and the figure is the mean rise in their prices.",
    )


def gmm_table(results: Results) -> Table:
    """The three printed GMM columns, and ours. What a run leaves out is a dash."""
    printed, ours = results.printed, results.ours
    columns = [
        (printed, "blp_1995", 2),
        (printed, "gmm_ags", 2),
        (ours, "gmm_ags", 2),
        (printed, "gmm_optimal", 2),
        (ours, "gmm_optimal", 2),
    ]
    body: list[Row | Section] = []
    for entry in parameter_rows():
        if isinstance(entry, Section):
            body.append(entry)
            continue
        name, label = entry
        pairs = [_pair(frame, estimator, name, decimals) for frame, estimator, decimals in columns]
        body.append([label, *(cell for pair in pairs for cell in pair)])
    titles = "Original", "Original", "Replicated", "Original", "Replicated"
    return Table(
        [
            ["", Span("BLP", 2), Span("AGS", 4), Span("CG", 4)],
            ["", *(Span(title, 2) for title in titles)],
        ],
        body,
        notes="Standard errors are in parentheses, and ours are clustered by car model. Our AGS "
        "column uses the original draws. Our CG column uses Conlon and Mortimer's instruments and "
        "PyBLP's Halton draws, and is blank in a run without those instruments.",
    )


def implications_table(results: Results) -> Table:
    """Own-price elasticities and markups over all cars and years."""

    def row(name: str) -> Row:
        elasticities = results.elasticities[name]
        markups = results.markups[name]
        distribution = [elasticities.mean(), *elasticities.quantile([0.1, 0.5, 0.9])]
        return [
            ESTIMATORS[name],
            *map(number, distribution),
            number(elasticities.corr(results.elasticities["mle_published"])),
            *(percent(share, 1) for share in (markups.mean(), markups.median(), markups.max())),
        ]

    printed = [name for name in ESTIMATORS if name.startswith("printed_")]
    return Table(
        [
            ["", Span("Own-price elasticity", 5), Span("Markup", 3)],
            ["", "Mean", "10%", "Median", "90%", "Corr.", "Mean", "Median", "Max."],
        ],
        [
            Section("At our estimates"),
            *map(row, results.fits.index),
            Section("At the original α and σ"),
            *map(row, printed),
        ],
        notes="Each car in each year counts once. Corr. is the correlation with the replicated "
        "MLE's elasticities, and a markup is (p − c)/p. Original parameters are evaluated on the "
        "AGS draws for BLP and AGS, and on our Halton draws for CG.",
    )


def _pair(
    frame: pd.DataFrame, estimator: str, parameter: str, error_places: int, places: int = 3
) -> tuple[str, str]:
    """Format an estimate and its standard error, or a dash if the run lacks them."""
    if (estimator, parameter) not in frame.index:
        return "–", ""
    row = frame.loc[(estimator, parameter)]
    return number(row["estimate"], places), bracketed(row["std_error"], error_places)
