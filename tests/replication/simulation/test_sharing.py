import numpy as np

from blpmle.core.estimators.procedures import maximum_likelihood
from blpmle.core.layout import Batch
from blpmle.core.search import objective
from replication.published import PublishedLikelihood
from replication.simulation.design import generate
from replication.simulation.sharing import BorrowingLikelihood, RecordingLikelihood


def test_borrowing_saves_work_and_ends_where_the_published_likelihood_does(monkeypatch):
    replications = generate(0, "low_covariance", range(4))
    batch, starts = Batch([x.sample for x in replications]), [x.starts for x in replications]
    lender = RecordingLikelihood(batch)
    maximum_likelihood(lender, starts)
    solve, counts, found = objective.evaluate, [], []

    def counted(batch, samples, *given, **options):
        counts[-1] += len(samples)
        return solve(batch, samples, *given, **options)

    monkeypatch.setattr(objective, "evaluate", counted)
    for likelihood in (PublishedLikelihood(batch), BorrowingLikelihood(lender)):
        counts.append(0)
        found.append([[x.parameters, x.std_errors] for x in maximum_likelihood(likelihood, starts)])
    np.testing.assert_allclose(*found, rtol=1e-3, atol=1e-5)
    assert counts[1] < 0.9 * counts[0]
