import pytest

import blpmle
from replication.checking import fewer_checks

pytestmark = pytest.mark.filterwarnings("ignore::blpmle.BLPWarning")


def test_fewer_checks_change_no_interval_and_the_rest_come_back():
    model = blpmle.Model(blpmle.simulate(30), "1 + x + prices", "1 + x + w", "0 + x")
    with fewer_checks():
        bare = model.fit_mle()
    with fewer_checks(simulation_errors=True):
        measured = model.fit_mle()
    whole = model.fit_mle()
    assert bare.agreement["p_value"].isna().all()
    assert whole.agreement["p_value"].notna().all()
    assert bare.simulation_errors.isna().all()
    assert measured.simulation_errors.equals(whole.simulation_errors)
    assert bare.confidence_intervals().equals(whole.confidence_intervals())
