"""The robustness results as the paper's prose quotes them. Every name starts with "auto."."""

from replication.automobile.exhibits.numbers import Numbers
from replication.automobile.exhibits.robustness import Robustness
from replication.publishing.formats import number, percent

HIGH_ALPHA = 45.0  # the point of the profiles' grid that is nearest to the GMM estimates
LOW_ALPHA = 25.0  # the point of the profiles' grid that is nearest to the correct MLE


def robustness_numbers(results: Robustness) -> dict[str, str]:
    """Format every number that the prose quotes from these results, by its name in the paper."""
    groups = {
        "slips": _slips,
        "optima": _optima,
        "profile": _profiles,
        "diagnostics": _diagnostics,
        "influence": _influence,
    }
    return {
        f"auto.{title}.{name}": text
        for title, group in groups.items()
        for name, text in group(results)
    }


def _slips(results: Robustness) -> Numbers:
    for fit in results.slips[results.slips["parameter"] == "alpha"].itertuples():
        yield f"{fit.estimator}.alpha", number(fit.estimate)
    estimates = results.slips.pivot(index="parameter", columns="estimator", values="estimate")
    linear = estimates[estimates.index.str.match("beta|gamma")]
    moved = linear["mle_published"] - linear["mle_no_log_cost_term"]
    yield "sign_max_linear_change", number(moved.abs().max())


def _optima(results: Robustness) -> Numbers:
    for estimator, ends in results.optima.groupby("estimator"):
        maxima = ends[ends["converged"]]
        best = maxima.iloc[0]
        yield f"{estimator}.starts", number(ends["starts"].sum(), 0)
        yield f"{estimator}.failed", number(ends["starts"].sum() - maxima["starts"].sum(), 0)
        yield f"{estimator}.count", number(len(maxima), 0)
        yield f"{estimator}.best_starts", number(best["starts"], 0)
        yield f"{estimator}.best_alpha", number(best["alpha"], 0)
        yield f"{estimator}.best_loglik", number(best["log_likelihood"], 3)
        yield f"{estimator}.min_alpha", number(maxima["alpha"].min(), 1)
        yield f"{estimator}.max_alpha", number(maxima["alpha"].max(), 1)
    published = results.optima[results.optima["estimator"] == "mle_published"]
    printed = published[published["start"].str.contains("printed MLE")].iloc[0]
    shortfall = published["log_likelihood"].iloc[0] - printed["log_likelihood"]
    yield "printed_rank", number(printed["rank"], 0)
    yield "printed_starts", number(printed["starts"], 0)
    yield "printed_shortfall", number(shortfall, 0)


def _profiles(results: Robustness) -> Numbers:
    """Changes from each objective's own optimum to the α that the other prefers."""
    correct = results.profile("mle")
    gmm = results.profile("gmm_cg")["objective"]
    peak = correct["log_likelihood"].idxmax()
    yield "high_alpha", number(HIGH_ALPHA, 0)
    yield "low_alpha", number(LOW_ALPHA, 0)
    for term in ("log_likelihood", "covariance", "jacobian", "log_costs"):
        change = correct.loc[HIGH_ALPHA, term] - correct.loc[peak, term]
        yield f"mle.{term}_change", number(change, 0)
    yield "gmm_cg.criterion_change", number(gmm[LOW_ALPHA] - gmm.min(), 1)
    yield "failed", number((~results.profiles["converged"]).sum(), 0)


def _diagnostics(results: Robustness) -> Numbers:
    for test in results.diagnostics.itertuples():
        if test.statistic == "criterion":
            yield f"{test.estimator}.criterion", number(test.value, 0)
        else:
            is_share = test.statistic in ("heteroskedasticity", "instruments")
            text = percent(test.value) if is_share else number(test.value)
            yield f"{test.estimator}.{test.shock}.{test.statistic}", text
    hansen = results.diagnostics.query("statistic == 'criterion'").dropna()
    yield "hansen_degrees", number(hansen["degrees"].item(), 0)


def _influence(results: Robustness) -> Numbers:
    refits = results.influence
    whole = refits.iloc[0]
    for name, most in zip(("few", "many"), sorted(set(refits["rows"]))[-2:], strict=True):
        alphas = refits.loc[refits["rows"] <= most, "alpha"]
        yield name, number(most, 0)
        yield f"{name}.min_alpha", number(alphas.min(), 1)
        yield f"{name}.max_alpha", number(alphas.max(), 1)
    yield "flagged", number(whole["flagged"], 0)
    largest_shift = (refits["alpha"] - whole["alpha"]).abs().max()
    yield "largest_shift", number(largest_shift / whole["std_error"], 1)
