"""The main results as the paper's prose quotes them. Every name starts with "auto."."""

from collections.abc import Iterator

from replication.automobile.exhibits.labels import NONLINEAR, key
from replication.automobile.exhibits.results import Results
from replication.publishing.formats import number, percent

Numbers = Iterator[tuple[str, str]]
GMM_COLUMNS = ["blp_1995", "gmm_ags", "gmm_optimal"]


def main_numbers(results: Results) -> dict[str, str]:
    """Format every number that the prose quotes from the main results, by its name in the paper."""
    groups = (_data, _estimates, _agreement, _precision, _implications)
    return {f"auto.{name}": text for group in groups for name, text in group(results)}


def _data(results: Results) -> Numbers:
    for name in ("observations", "years", "models", "demand_instruments", "supply_instruments"):
        yield name, number(results.checks[name], 0)


def _estimates(results: Results) -> Numbers:
    for prefix, frame in (("", results.ours), ("printed.", results.printed)):
        for (estimator, parameter), row in frame.iterrows():
            if parameter in NONLINEAR:
                yield f"{prefix}{estimator}.{key(parameter)}", number(row["estimate"], 3)
            if parameter == "alpha":
                yield f"{prefix}{estimator}.alpha_short", number(row["estimate"], 1)
                yield f"{prefix}{estimator}.alpha_se_short", number(row["std_error"], 1)
                yield f"{prefix}{estimator}.alpha_se", number(row["std_error"], 2 if prefix else 3)
    for estimator, fit in results.fits.iterrows():
        yield f"{estimator}.draws", number(fit["draws"], 0)
        yield f"{estimator}.no_equilibrium", number(fit["years_without_equilibrium"], 0)
        yield f"{estimator}.merger", percent(fit["merger"], 1)
        yield f"{estimator}.alpha_simulation_error", number(fit["alpha_simulation_error"])
        yield f"{estimator}.curvature", number(fit["curvature"], 1)
        if estimator.startswith("mle"):
            by_year = results.ours.loc[(estimator, "alpha"), "std_error_by_year"]
            yield f"{estimator}.alpha_se_by_year", number(by_year, 3)
            yield f"{estimator}.loglik", number(fit["log_likelihood"], 3)
            yield f"{estimator}.starts", number(fit["starts_tried"], 0)
            yield f"{estimator}.starts_reaching", number(fit["start"].count(";") + 1, 0)
        else:
            yield f"{estimator}.objective", number(fit["objective"])
    yield "footnote.sigma_air", number(results.footnote.loc["sigma[air]", "estimate"], 3)


def _agreement(results: Results) -> Numbers:
    """The largest differences from the printed columns."""
    for estimator in ("mle_published", "gmm_ags"):
        yield f"{estimator}.max_gap", number(results.gaps(estimator).abs().max(), 4)
    yield (
        "mle_published.max_se_gap",
        number(results.gaps("mle_published", "std_error").abs().max(), 3),
    )
    scaled = results.ours.loc["gmm_ags", "std_error"] * results.ags_factor
    scaled_gaps = scaled - results.printed.loc["gmm_ags", "std_error"]
    yield "gmm_ags.se_factor", number(results.ags_factor, 3)
    yield "gmm_ags.alpha_se_scaled", number(scaled["alpha"])
    yield "gmm_ags.max_scaled_se_gap", number(scaled_gaps.abs().max(), 3)
    yield "cg.finding", cg_finding(results)


def cg_finding(results: Results) -> str:
    """A sentence on the CG column, which a run may not have."""
    if "gmm_optimal" not in results.ours.index:
        return "This run was made without those instruments, and leaves the column unchecked."
    ours, printed = results.ours.loc["gmm_optimal"], results.printed.loc["gmm_optimal"]
    near = results.gaps("gmm_optimal").abs() <= ours["std_error"] / 10
    found, theirs = (
        f"{number(x['estimate']['alpha'])} ({number(x['std_error']['alpha'])})"
        for x in (ours, printed)
    )
    return (
        f"With them we find α = {found} against the original {theirs}, and {near.sum()} of the "
        f"{len(near)} estimates lie within a tenth of a standard error of the original."
    )


def _precision(results: Results) -> Numbers:
    """The median ratio of each MLE's standard errors to the smallest printed GMM one."""
    smallest = results.printed["std_error"].unstack("estimator")[GMM_COLUMNS].min(axis=1)
    smallest = smallest[smallest > 0]
    for estimator in ("mle_published", "mle"):
        ratios = results.ours.loc[estimator, "std_error"] / smallest
        yield f"{estimator}.se_ratio", number(ratios.median())
    differenced = results.checks["mle_alpha_differenced_std_error"]
    yield "mle.alpha_se_differenced", number(differenced, 3)


def _implications(results: Results) -> Numbers:
    published = results.elasticities["mle_published"]
    for column, elasticities in results.elasticities.items():
        name = column.replace("printed_", "printed.")
        yield f"{name}.elasticity", number(elasticities.mean())
        yield f"{name}.markup", percent(results.markups[column].median())
        if column != "mle_published":
            yield f"{name}.elasticity_correlation", number(elasticities.corr(published))
    gaps = results.elasticities["printed_gmm_ags"] - published
    yield "printed.gmm_ags.elasticity_gap_air", number(gaps[results.air].mean())
    yield "printed.gmm_ags.elasticity_gap_no_air", number(gaps[~results.air].mean())
