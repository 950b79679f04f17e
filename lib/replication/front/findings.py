"""What a referee should learn first. Every number, and every verdict word, comes from the run."""

from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

from replication.ledger import claims
from replication.ledger.entries import DIFFERS, Run, counted, unchecked
from replication.paths import RECORD
from replication.publishing.formats import number
from replication.publishing.tables import Row, Span, Table
from replication.record import check

SHOWN = {"alpha": "Price, α", "sigma[hpwt]": "σ, HP/weight", "sigma[air]": "σ, air"}


def totals(run: Run) -> str:
    """The ledger's counts, each a link to its rows."""
    tiles = (
        f'<a class="{verdict.split()[0]}" href="ledger.html?verdict={quote(verdict)}">'
        f"<b>{count}</b> {verdict}</a>"
        for verdict, count in counted(run.read("ledger.csv")["verdict"]).items()
    )
    return f'<p class="totals">{"".join(tiles)}</p>'


def sentences(run: Run) -> Iterator[str]:
    ledger, ours = run.read("ledger.csv"), run.automobile["estimate"]
    gap = (ours["mle_published"] - run.printed_automobile["estimate"]["mle_published"]).abs().max()
    column = ledger[ledger["section"].str.contains("MLE column")]
    verb = "do not all reproduce" if (column["verdict"] == DIFFERS).any() else "reproduce"
    published, correct = (number(ours[name, "alpha"], 1) for name in ("mle_published", "mle"))
    yield (
        f"**The automobile estimates {verb}**, to within {number(gap, 4)}, under a likelihood with "
        "two slips: a sign, and a missing term for log costs. Mending them moves the price "
        f"coefficient from {published} to {correct}."
    )
    yield _draws(run)
    yield _belief(run)
    if run.complete:
        rmse = run.comparison["value"]["rmse"].xs(("no_covariance", "alpha"), level=(0, 2))
        yield (
            f"**In simulations of a correct model**, α's RMSE is {number(rmse['mle'])} by maximum "
            f"likelihood, {number(rmse['gmm'])} by GMM, and {number(rmse['gmm_optimal'])} with "
            "optimal instruments."
        )
        main = claims.tally(ledger)
        yield (
            f"**The main claims:** {main['published']} of {main['stated']} hold under the "
            f"published likelihood, and {main['correct']} of {main['asked']} under the correct one."
        )
    else:
        yield "**The simulations are not judged**: a quick run has too few replications."
    if lacking := unchecked(ledger):
        yield lacking


def _draws(run: Run) -> str:
    lead = "**Both figures belong to the paper's integration draws.**"
    if not (run.output / "automobile_draws.csv").exists():
        return lead
    fresh = run.read("automobile_draws.csv").query("rule == 'recipe' and parameter == 'alpha'")
    ranges = fresh.query("converged").groupby("estimator")["estimate"].agg(["min", "max"])
    published, correct = (
        " to ".join(number(x, 0) for x in ranges.loc[name]) for name in ("mle_published", "mle")
    )
    return f"{lead} On fresh ones the first runs from {published}, and the second from {correct}."


def _belief(run: Run) -> str:
    settled = run.automobile.loc["mle_converged"]
    alpha, sigmas = settled.loc["alpha"], settled["estimate"].filter(like="sigma")
    left = int((sigmas > 0).sum())
    tastes = f"{left} of its σ's above zero" if left else "every σ at zero"
    text = (
        "**Which estimate to believe.** On converged draws the paper's model gives "
        f"{number(alpha['estimate'], 1)} ({number(alpha['std_error'], 1)}), with {tastes}."
    )
    if not (run.output / "panel_automobiles.csv").exists():
        return text
    gmm = run.read("panel_automobiles.csv").set_index(["step", "draws"]).loc["all_gmm", "converged"]
    return (
        f"{text} The data reject that model's assumptions, so we would report GMM with firm and "
        f"year effects: {number(gmm['alpha'], 0)} ({number(gmm['std_error'], 0)})."
    )


def agreement(output: Path, scale: str) -> str:
    if scale == "record":
        return "Run `make all` to see whether your machine agrees with this record."
    checks = check(output, RECORD)
    if not checks:
        return "There is no record to compare this run with."
    if failed := [f"`{each.name}`" for each in checks if not each.agrees]:
        return f"[This run **disagrees** with the record in {', '.join(failed)}.]{{.disagrees}}"
    return f"[This run **agrees** with the record, in all {len(checks)} files compared.]{{.agrees}}"


def estimates(run: Run) -> Table:
    printed, ours = run.printed_automobile["estimate"], run.automobile["estimate"]
    columns = [
        *(printed["mle_published"], ours["mle_published"], ours["mle"], ours["mle_converged"]),
        *(printed["gmm_ags"], ours["gmm_ags"]),
    ]
    header: list[Row] = [
        ["", Span("Maximum likelihood", 4), Span("GMM (AGS)", 2)],
        ["", "Printed", "Ours", "Mended", "Converged", "Printed", "Ours"],
    ]
    body = [[label, *(number(column[name]) for column in columns)] for name, label in SHOWN.items()]
    return Table(header, body)
