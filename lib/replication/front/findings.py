"""What a referee should learn first. Every number, and every verdict word, comes from the run."""

from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

from replication.ledger import claims
from replication.ledger.entries import DIFFERS, EXPLAINED, NOT_JUDGED, REPRODUCED, VERDICTS, Run
from replication.paths import RECORD
from replication.publishing.formats import number
from replication.publishing.tables import Row, Span, Table
from replication.record import check

SHOWN = {"alpha": "Price, α", "sigma[hpwt]": "σ, HP/weight", "sigma[air]": "σ, air"}


def totals(run: Run) -> str:
    """The ledger's counts, each a link to its rows."""
    counts = run.read("ledger.csv")["verdict"].value_counts()
    shown = [verdict for verdict in VERDICTS if verdict != NOT_JUDGED or verdict in counts]
    tiles = (
        f'<a class="{verdict.split()[0]}" href="ledger.html?verdict={quote(verdict)}">'
        f"<b>{counts.get(verdict, 0)}</b> {verdict}</a>"
        for verdict in shown
    )
    return f'<p class="totals">{"".join(tiles)}</p>'


def sentences(run: Run) -> Iterator[str]:
    ledger, ours = run.read("ledger.csv"), run.automobile["estimate"]
    gap = (ours["mle_published"] - run.printed_automobile["estimate"]["mle_published"]).abs().max()
    column = ledger[ledger["section"].str.contains("MLE column")]
    verb = "reproduce" if (column["verdict"] == REPRODUCED).all() else "do not all reproduce"
    yield (
        f"**The automobile estimates {verb}**, to within {number(gap, 4)}, under a likelihood with "
        "two slips: a sign, and a missing term for log costs."
    )
    published, correct, gmm = (ours[name, "alpha"] for name in ("mle_published", "mle", "gmm_ags"))
    yield (
        f"**Mending them moves the price coefficient** from {number(published, 1)} to "
        f"{number(correct, 1)}. GMM gives {number(gmm, 1)}."
    )
    yield _draws(run)
    if run.complete:
        cells = ledger[ledger["section"].str.startswith("Simulations")]["verdict"]
        rmse = run.comparison["value"]["rmse"].xs(("no_covariance", "alpha"), level=(0, 2))
        yield (
            f"**In the simulations**, {(cells == REPRODUCED).sum()} of {len(cells)} printed cells "
            f"reproduce. With a correct model, α's RMSE is {number(rmse['mle'])} by maximum "
            f"likelihood, {number(rmse['gmm'])} by GMM, and {number(rmse['gmm_optimal'])} with "
            "optimal instruments."
        )
        main = ledger[ledger["section"] == claims.SECTION]["verdict"]
        yield f"**Of the {len(main)} main claims**, {(main == REPRODUCED).sum()} hold."
    else:
        yield "**The simulations are not judged**: a quick run has too few replications."
    reasons = ledger[ledger["verdict"] == EXPLAINED]["reason"].value_counts()
    why = "; ".join(f"{reason} ({count})" for reason, count in reasons.items())
    left = (ledger["verdict"] == DIFFERS).sum()
    yield f"**What differs, and why:** {why}. No cause is known for {left} more."


def _draws(run: Run) -> str:
    settled = run.automobile.loc["mle_converged"]
    alpha, sigmas = settled.loc["alpha"], settled["estimate"].filter(like="sigma")
    lead, zeros = "**Those figures belong to the paper's draws.**", (sigmas == 0).sum()
    text = (
        f"On converged draws the correct α is {number(alpha['estimate'], 1)} "
        f"({number(alpha['std_error'], 1)}), and {zeros} of its {len(sigmas)} σ's are zero."
    )
    if not (run.output / "automobile_draws.csv").exists():
        return f"{lead} {text}"
    fresh = run.read("automobile_draws.csv").query("rule == 'recipe' and parameter == 'alpha'")
    ranges = fresh.query("converged").groupby("estimator")["estimate"].agg(["min", "max"])
    published, correct = (
        " to ".join(number(x, 0) for x in ranges.loc[name]) for name in ("mle_published", "mle")
    )
    return f"{lead} Fresh ones of the same kind give {published}, and {correct}. {text}"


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
