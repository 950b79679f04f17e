"""The tables of the main estimates."""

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
    """The printed MLE, our reproduction of it, and the correct MLE."""
    ours, fitted = results.ours, ("mle_published", "mle")
    body: list[Row | Section] = []
    for entry in parameter_rows():
        if isinstance(entry, Section):
            body.append(entry)
            continue
        name, label = entry
        cells = [label, *_pair(results.printed, "mle_published", name, 2)]
        cells += [cell for estimator in fitted for cell in _pair(ours, estimator, name, 3)]
        body.append([*cells, bracketed(ours.loc[("mle", name), "std_error_by_year"])])

    def fact(label: str, column: str) -> Row:
        published, correct = (number(results.fits.loc[name, column], 3) for name in fitted)
        return [label, "", "", Span(published, 2), Span(correct, 2), ""]

    body += [
        Section(),
        fact("Log-likelihood, ℓ", "log_likelihood"),
        fact("Mean own elasticity", "mean_own_elasticity"),
    ]
    pair = ["Estimate", "S.e."]
    return Table(
        [
            [
                "",
                Span("Printed", 2),
                Span("Published likelihood", 2),
                Span("Correct likelihood", 3),
            ],
            ["", *pair, *pair, *pair, "By year"],
        ],
        body,
        notes="Printed values are transcribed; the rest are computed on the symmetric draws. The "
        "search of the published likelihood starts at the printed values, and that of the correct "
        "one at BLP's estimates and at scattered points. Standard errors invert the Hessian; those "
        "in the last column are clustered by year. The two values of ℓ are not comparable, since "
        "the published one lacks a term.",
    )


def gmm_table(results: Results) -> Table:
    """The three printed GMM columns, and ours. What a quick run leaves out is a dash."""
    printed, ours = results.printed, results.ours
    columns = [
        (printed, "blp_1995", 2),
        (printed, "gmm_ags", 2),
        (ours, "gmm_ags", 3),
        (ours, "gmm_cg", 3),
        (printed, "gmm_optimal", 2),
        (ours, "gmm_optimal", 3),
    ]
    body: list[Row | Section] = []
    for entry in parameter_rows():
        if isinstance(entry, Section):
            body.append(entry)
            continue
        name, label = entry
        pairs = [_pair(frame, estimator, name, decimals) for frame, estimator, decimals in columns]
        body += [[label, *(pair[0] for pair in pairs)], ["", *(pair[1] for pair in pairs)]]
    objectives = results.fits["objective"].reindex(["gmm_ags", "gmm_cg", "gmm_optimal"])
    ags, cg, optimal = map(number, objectives)
    return Table(
        [
            ["", "BLP", Span("AGS", 2), "As PyBLP", Span("CG", 2)],
            ["", "Printed", "Printed", "Ours", "Ours", "Printed", "Ours"],
        ],
        [*body, Section(), ["Criterion", "", "", ags, cg, "", optimal]],
        notes="Standard errors are in parentheses, and ours are clustered by car model. Our AGS "
        "and PyBLP columns use the original draws, and differ only in how the moments are centred. "
        "Our CG column uses our own Halton draws and approximately optimal instruments.",
    )


def implications_table(results: Results) -> Table:
    """Own-price elasticities and markups over all cars and years."""

    def row(name: str) -> Row:
        elasticities, markups = results.elasticities[name], results.markups[name]
        spread = [elasticities.mean(), *elasticities.quantile([0.1, 0.5, 0.9])]
        return [
            ESTIMATORS[name],
            *map(number, spread),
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
            Section("At the printed α and σ"),
            *map(row, printed),
        ],
        notes="Each car in each year counts once. Corr. is the correlation with the published "
        "MLE's elasticities, and a markup is (p − c)/p. Printed parameters are evaluated on the "
        "original draws for BLP and AGS, and on our Halton draws for CG.",
    )


def _pair(frame: pd.DataFrame, estimator: str, parameter: str, decimals: int) -> tuple[str, str]:
    """An estimate, and its standard error to `decimals` places."""
    if (estimator, parameter) not in frame.index:
        return "–", ""
    row = frame.loc[(estimator, parameter)]
    return number(row["estimate"], 3), bracketed(row["std_error"], decimals)
