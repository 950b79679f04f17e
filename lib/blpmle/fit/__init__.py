"""`Fit`, which is an estimate with everything that is done with it, and `compare`.

The methods of `Fit` are in three base classes: `Estimated` has what the fit holds, `Inference` has
its tests and intervals, and `Implications` has its economics. They check the user's arguments, call
the packages that compute, and label the answers as the user's data are labelled.
"""

from blpmle.arguments import whole
from blpmle.caller import entries, entry
from blpmle.errors import InputError
from blpmle.estimation.clusters import Clusters, read_clusters
from blpmle.fit.estimates_table import latex_table
from blpmle.fit.implications import Implications
from blpmle.fit.inference import Inference
from blpmle.fit.summary import summarise
from blpmle.inference.comparison import Comparison, Grouping
from blpmle.inference.hausman import hausman_test
from blpmle.inference.likelihood_comparison import compare_likelihoods
from blpmle.reporting import files
from blpmle.reporting.report import Report, Reported
from blpmle.storage import archive

# The most decimals that a table may have. Double precision holds no more digits than this.
MAX_DIGITS = 15


@entries
class Fit(Inference, Implications, Reported):
    """An estimated model, as `Model.fit_mle`, `Model.fit_gmm` and `load` return it.

    Print it for a summary. Results by product are in the order of the input rows, under their
    index. Matrices for one market are labelled by `product_ids` if the data have them, and
    otherwise by that index.

    The methods use this notation. Consumer i's utility from product j is δ_j + μ_ij + ε_ij, where
    the mean utility δ_j = x_j'β + ξ_j holds the demand shock ξ_j, and μ_ij holds the term −α p_j
    and the consumer's own tastes. Product j has the price p_j and the market share s_j. Its
    marginal cost c_j, or the log of that, is w_j'γ + u_j, with the cost shock u_j. The nonlinear
    parameters θ are α, the standard deviations σ of the tastes, the effects π of demographics, and
    any parameters of nests, pricing or output. ℓ is the log-likelihood.

    A fit that did not converge still has its estimates, but a method that computes from them warns.
    A fit that found no feasible point has NaN estimates, and such a method raises `SolverError`.
    """

    def summary(self) -> Report:
        """Describe the model, the search, the estimates and the warnings.

        Returns:
            What printing the fit shows: text in a terminal, and tables in a notebook.
        """
        return self._report()

    def to_latex(self, path: files.PathLike | None = None, digits: int = 3) -> str:
        """Write the estimates as a LaTeX table, with their standard errors in parentheses.

        Simulation errors are added in brackets if any is large. Names that come from the data are
        escaped, so that they print as they are.

        Args:
            path: A file that gets a copy of the table.
            digits: The number of decimals, from 0 to 15. A small number gets more, so that two
                significant digits show.

        Returns:
            A `tabular` environment, which needs the booktabs package.

        Raises:
            InputError: If `digits` is out of range, or the file cannot be written.
        """
        text = latex_table(self._spec, self._result, whole("digits", digits, 0, MAX_DIGITS))
        if path is not None:
            files.write(path, text.encode())
        return text

    def save(self, path: files.PathLike) -> None:
        """Write the fit and its model to one file, which `blpmle.load` reads.

        The file contains the data that the model used, and any column of the products whose values
        repeat, by which results can be grouped. Share it only as you would share those.

        Args:
            path: The file to write. If writing fails, any old file is left as it was.

        Raises:
            InputError: If the file cannot be written.
        """
        archive.save(path, self._model._specification, self._spec, self._result)

    def _report(self) -> Report:
        robust = self._robust_alpha if self._has_weak_instruments else None
        return summarise(self._spec, self._result, self._state, robust)


@entry
def compare(fit: Fit, other: Fit, *, cluster: Clusters = None) -> Comparison:
    """Test two fits of the same sales and prices against each other, by the test that suits them.

    A likelihood against GMM gets Hausman's (1978) test. Its null hypothesis is that the
    likelihood's assumptions hold, so that both estimators are consistent. Let d be the difference
    between their estimates of q nonlinear parameters, and V its covariance from G clusters. Then
    d'V⁻¹d (G − q) / (q (G − 1)) has the distribution F(q, G − q).

    Two likelihoods of which one nests the other get a likelihood-ratio test. Its null hypothesis is
    the smaller model, with q restrictions. Then 2 (ℓ_large − ℓ_small) has the distribution χ²(q),
    or the mixture that `Fit.lr_test` describes if a restriction is on a boundary.

    Any other two likelihoods get Vuong's (1989) test. Its null hypothesis is that the two models
    are equally far from the truth. Let k count a model's parameters, and s be the standard
    deviation, over G clusters, of the clusters' contributions to ℓ₁ − ℓ₂. Then
    (ℓ₁ − ℓ₂ − (k₁ − k₂)) / (s √G) is standard normal. Two ownership structures are not nested, so
    this tests conduct, with no instruments. It also tests price in levels against price in logs.

    A model with `expenditure` has shares of a budget. It can be tested against a model of unit
    demand if both were given the same quantities, and neither market size depends on those. Its
    likelihood is then restated as a density of the same shares.

    Args:
        fit: The first fit.
        other: The second fit, of the same rows in the same order.
        cluster: The clusters for Hausman's or Vuong's variance, in any form that `fit_mle` takes.
            By default they are the markets, and the series count if the shocks persist. For
            Hausman's test they must be groups of whole markets.

    Returns:
        A `Comparison`, with the attributes `test`, `statistic`, `df`, `p_value` and `preferred`.

    Raises:
        InputError: If both fits are by GMM, if their data differ, if there is nothing to test, or
            if nested fits are given `cluster`.
        SolverError: If either fit did not converge.
    """
    for argument in (fit, other):
        if not isinstance(argument, Fit):
            raise InputError(f"`compare` takes two fits, not a {type(argument).__name__}.")
    clusters = None if cluster is None else Grouping(*read_clusters(fit._spec, cluster))
    first = fit._result
    second = other._result
    if first.estimator.assumes_distribution != second.estimator.assumes_distribution:
        return hausman_test((fit._spec, first), (other._spec, second), clusters)
    return compare_likelihoods(*fit._maxima(other, allow_fixed=True), clusters)
