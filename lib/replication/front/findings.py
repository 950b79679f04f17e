"""What a referee should learn first. Every number, and every verdict word, comes from the run."""

from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

import pandas as pd

from blpmle.side_by_side.advice import WIDEST_RATIO
from replication.ledger.entries import DIFFERS, Run, cg_verdicts, counted
from replication.paths import RECORD
from replication.publishing.formats import number
from replication.publishing.tables import Row, Span, Table
from replication.record.files import check

# The parameters in the front page's table, with their labels.
SHOWN_PARAMETERS = {"alpha": "Price, α", "sigma[hpwt]": "σ, HP/weight", "sigma[air]": "σ, air"}


def totals(run: Run) -> str:
    """Return HTML with the ledger's count of each verdict, as a link to those rows."""
    links = []
    for verdict, count in counted(run.read("ledger.csv")).items():
        css_class = verdict.split()[0]
        target = f"ledger.html?verdict={quote(verdict)}"
        links.append(f'<a class="{css_class}" href="{target}"><b>{count}</b> {verdict}</a>')
    return f'<p class="totals">{"".join(links)}</p>'


def sentences(run: Run) -> Iterator[str]:
    """Yield a run's main findings as Markdown, the most important first."""
    ledger = run.read("ledger.csv")
    yield _automobile_estimates(run, ledger)
    yield _dependence_on_draws(run)
    if (run.output / "automobile_assumptions.csv").exists():
        yield _what_the_data_identify(run)
    if run.complete:
        yield _simulated_errors(run)
    else:
        yield "**The simulations are not judged**: a quick run has too few replications."
    yield (
        "The counts above leave out the column that the paper quotes from Conlon and Gortmaker "
        f"(CG), which rests on other instruments. {cg_verdicts(ledger)}"
    )


def agreement(output: Path, scale: str) -> str:
    """Say whether a run agrees with the recorded results.

    Args:
        output: The run's build directory.
        scale: "full", "quick", or "record" if the pages show the record itself.

    Returns:
        One sentence of Markdown, which names any files that disagree.
    """
    if scale == "record":
        return "Run `make all` to see whether your machine agrees with this record."
    files = check(output, RECORD)
    if not files:
        return "There is no record to compare this run with."
    differing = ", ".join(f"`{file.name}`" for file in files if not file.agrees)
    if differing:
        return f"[This run **disagrees** with the record in {differing}.]{{.disagrees}}"
    return f"[This run **agrees** with the record, in all {len(files)} files compared.]{{.agrees}}"


def estimates(run: Run) -> Table:
    """Set a few of the original automobile estimates by maximum likelihood beside ours."""
    printed = run.printed_automobile["estimate"]
    ours = run.automobile["estimate"]
    header: list[Row] = [
        ["", Span("On the original draws", 3), "Accurate draws"],
        ["", "Original", "Replicated", "Corrected", "Corrected"],
    ]
    columns = [
        printed["mle_published"],
        ours["mle_published"],
        ours["mle"],
        ours["mle_converged"],
    ]
    body = [
        [label, *(number(column[name]) for column in columns)]
        for name, label in SHOWN_PARAMETERS.items()
    ]
    return Table(header, body)


def _automobile_estimates(run: Run, ledger: pd.DataFrame) -> str:
    ours = run.automobile["estimate"]
    printed = run.printed_automobile["estimate"]
    largest_gap = (ours["mle_published"] - printed["mle_published"]).abs().max()
    verdicts = ledger.loc[ledger["section"].str.contains("MLE column"), "verdict"]
    verb = "do not all reproduce" if (verdicts == DIFFERS).any() else "reproduce"
    published = number(ours["mle_published", "alpha"], 1)
    correct = number(ours["mle", "alpha"], 1)
    return (
        f"**The automobile estimates {verb}**, to within {number(largest_gap, 4)}, under a "
        "likelihood with two errors: a sign, and a missing term for log costs. Correcting them "
        f"moves the price coefficient α from {published} to {correct}."
    )


def _dependence_on_draws(run: Run) -> str:
    lead = "**Both figures depend on the paper's simulated consumers, or draws.**"
    if not (run.output / "automobile_draws.csv").exists():
        return lead
    fresh = run.read("automobile_draws.csv").query(
        "rule == 'recipe' and parameter == 'alpha' and converged"
    )

    def range_of(estimator: str) -> str:
        alphas = fresh.loc[fresh["estimator"] == estimator, "estimate"]
        return f"{number(alphas.min(), 0)} to {number(alphas.max(), 0)}"

    return (
        f"{lead} On fresh ones the first runs from {range_of('mle_published')}, and the second "
        f"from {range_of('mle')}."
    )


def _what_the_data_identify(run: Run) -> str:
    findings = run.read("automobile_assumptions.csv").query("replicate == 0")
    values = findings.set_index(["fit", "quantity"])["value"]
    lower, upper = values["Demand GMM"][["alpha_lower", "alpha_upper"]]
    verb = "cannot pin α down" if upper > WIDEST_RATIO * lower else "bound α"
    return (
        f"**These data {verb}.** On accurate draws the corrected likelihood gives "
        f"{number(values['Full ML', 'alpha'], 0)} with the paper's Bertrand markups, and "
        f"{number(values['No-markup ML', 'alpha'], 0)} without them. Demand alone allows anything "
        f"from {number(lower, 0)} to {number(upper, 0)}, and other draws can widen that."
    )


def _simulated_errors(run: Run) -> str:
    # The levels that remain after the statistic are the scenario, the estimator and the parameter.
    rmse = run.comparison["value"]["rmse"].xs(("no_covariance", "alpha"), level=(0, 2))
    return (
        f"**In simulations of a correct model**, α's RMSE is {number(rmse['mle'])} by maximum "
        f"likelihood, {number(rmse['gmm'])} by GMM, and {number(rmse['gmm_optimal'])} with "
        "optimal instruments."
    )
