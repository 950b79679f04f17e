"""What a referee should learn first. Every number, and every verdict word, comes from the run."""

from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

import pandas as pd

from replication.ledger import claims
from replication.ledger.entries import DIFFERS, Run, counted, unchecked
from replication.paths import RECORD
from replication.publishing.formats import number
from replication.publishing.tables import Row, Span, Table
from replication.record import check

# The parameters in the front page's table, with their labels.
SHOWN_PARAMETERS = {"alpha": "Price, α", "sigma[hpwt]": "σ, HP/weight", "sigma[air]": "σ, air"}


def totals(run: Run) -> str:
    """Return HTML with the ledger's count of each verdict, as a link to those rows."""
    links = []
    for verdict, count in counted(run.read("ledger.csv")["verdict"]).items():
        css_class = verdict.split()[0]
        target = f"ledger.html?verdict={quote(verdict)}"
        links.append(f'<a class="{css_class}" href="{target}"><b>{count}</b> {verdict}</a>')
    return f'<p class="totals">{"".join(links)}</p>'


def sentences(run: Run) -> Iterator[str]:
    """Yield a run's main findings as Markdown, the most important first."""
    ledger = run.read("ledger.csv")
    yield _automobile_estimates(run, ledger)
    yield _dependence_on_draws(run)
    yield _estimate_to_believe(run)
    if run.complete:
        yield _simulated_errors(run)
        yield _main_claims(ledger)
    else:
        yield "**The simulations are not judged**: a quick run has too few replications."
    not_checked = unchecked(ledger)
    if not_checked:
        yield not_checked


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
    """Set a few of the printed automobile estimates beside ours."""
    printed = run.printed_automobile["estimate"]
    ours = run.automobile["estimate"]
    header: list[Row] = [
        ["", Span("Maximum likelihood", 4), Span("GMM (AGS)", 2)],
        ["", "Printed", "Ours", "Mended", "Converged", "Printed", "Ours"],
    ]
    columns = [
        printed["mle_published"],
        ours["mle_published"],
        ours["mle"],
        ours["mle_converged"],
        printed["gmm_ags"],
        ours["gmm_ags"],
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
        "likelihood with two slips: a sign, and a missing term for log costs. Mending them moves "
        f"the price coefficient from {published} to {correct}."
    )


def _dependence_on_draws(run: Run) -> str:
    lead = "**Both figures belong to the paper's integration draws.**"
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


def _estimate_to_believe(run: Run) -> str:
    converged = run.automobile.loc["mle_converged"]
    alpha = converged.loc["alpha"]
    positive_sigmas = int((converged["estimate"].filter(like="sigma") > 0).sum())
    tastes = f"{positive_sigmas} of its σ's above zero" if positive_sigmas else "every σ at zero"
    text = (
        "**Which estimate to believe.** On converged draws the paper's model gives "
        f"{number(alpha['estimate'], 1)} ({number(alpha['std_error'], 1)}), with {tastes}."
    )
    if not (run.output / "panel_automobiles.csv").exists():
        return text
    panel_fits = run.read("panel_automobiles.csv").set_index(["step", "draws"])
    gmm = panel_fits.loc["all_gmm", "converged"]
    return (
        f"{text} The data reject that model's assumptions, so we would report GMM with firm and "
        f"year effects: {number(gmm['alpha'], 0)} ({number(gmm['std_error'], 0)})."
    )


def _simulated_errors(run: Run) -> str:
    # The levels that remain after the statistic are the scenario, the estimator and the parameter.
    rmse = run.comparison["value"]["rmse"].xs(("no_covariance", "alpha"), level=(0, 2))
    return (
        f"**In simulations of a correct model**, α's RMSE is {number(rmse['mle'])} by maximum "
        f"likelihood, {number(rmse['gmm'])} by GMM, and {number(rmse['gmm_optimal'])} with "
        "optimal instruments."
    )


def _main_claims(ledger: pd.DataFrame) -> str:
    counts = claims.tally(ledger)
    return (
        f"**The main claims:** {counts['published']} of {counts['stated']} hold under the "
        f"published likelihood, and {counts['correct']} of {counts['asked']} under the correct one."
    )
