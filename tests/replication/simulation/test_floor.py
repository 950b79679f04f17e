"""GMM under log costs, whose criterion has spurious minima where the costs are on their floor."""

from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.layout import Batch
from replication.seeds import SEEDS
from replication.simulation.design import generate
from replication.simulation.estimate import at_starts, moments, two_steps


def test_a_minimum_with_the_costs_on_their_floor_is_not_the_estimate():
    replications = generate(SEEDS["simulation"], "supply_misspecified", [608, 611, 722])
    batch = Batch([replication.sample for replication in replications])
    starts = at_starts(Likelihood(batch), replications)
    estimates = two_steps(moments(batch, replications), starts)
    for estimate, rows in zip(estimates, batch.counts, strict=True):
        assert min(end.point.value for end in estimate.optima) < estimate.best.point.value
        assert estimate.best.converged
        assert estimate.best.point.implied.costs[:rows].min() > 0.1
