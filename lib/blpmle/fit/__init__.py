"""`Fit`: an estimate and everything that is done with it."""

from blpmle.arguments import whole
from blpmle.caller import entries, entry
from blpmle.errors import InputError
from blpmle.estimation.clusters import Clusters, read_clusters
from blpmle.fit.implications import Implications
from blpmle.fit.inference import Inference
from blpmle.inference.comparison import Comparison, compared
from blpmle.inference.estimators import against_moments
from blpmle.reporting import files, latex, summary
from blpmle.reporting.report import Report, Reported
from blpmle.storage import archive


@entries
class Fit(Inference, Implications, Reported):
    """What `Model.fit_mle`, `Model.fit_gmm` and `load` return. Print it for a summary.

    Results by product are in the order of the input rows, under their index. Matrices for one
    market are labelled by `product_ids` if the data have them, and else by that index.
    """

    def summary(self) -> Report:
        """What printing the fit shows: text in a terminal, and tables in a notebook."""
        return self._report()

    def to_latex(self, path: files.PathLike | None = None, digits: int = 3) -> str:
        """A booktabs `tabular` of estimates and standard errors; `path` gets a copy."""
        text = latex.tabular(self._spec, self._result, whole("digits", digits, 0, 15))
        if path is not None:
            files.write(path, text.encode())
        return text

    def save(self, path: files.PathLike) -> None:
        """Writes the fit and its model, with their data, to one file for `blpmle.load`."""
        archive.save(path, self._model._specification, self._spec, self._result)

    def _report(self) -> Report:
        return summary.summary(self._spec, self._result, self._state)


@entry
def compare(fit: Fit, other: Fit, *, cluster: Clusters = None) -> Comparison:
    """Hausman's test of a likelihood against GMM. Between likelihoods, a likelihood-ratio test if
    one model nests the other, and Vuong's test otherwise.

    Both must be fits of the same shares and prices. Two ownership structures are not nested, so
    this tests conduct, with no instruments.

    cluster: the groups whose sums give Hausman's or Vuong's variance, as `fit_mle` takes them. By
    default they are the markets, and the series count if the shocks persist.
    """
    for each in (fit, other):
        if not isinstance(each, Fit):
            raise InputError(f"`compare` takes two fits, not a {type(each).__name__}.")
    clusters = None if cluster is None else read_clusters(fit._spec, cluster)
    if fit._result.settings.method != other._result.settings.method:
        return against_moments((fit._spec, fit._result), (other._spec, other._result), clusters)
    first, second = fit._sides(other, free=False)
    return compared(first, second, clusters)
