"""A caller's `torch.set_num_threads` changes no result. It cannot be undone, hence a subprocess."""

import json
import subprocess
import sys

from numpy.testing import assert_allclose

SCRIPT = """
import json, sys, torch, blpmle
torch.set_num_threads(int(sys.argv[1]))
data = blpmle.simulate(markets=3, firms=2, products=130, parameters={"rho": 0.2}, seed=9)
found = []
for nests in (None, "nesting_ids"):
    model = blpmle.Model(data, "1 + x + prices", "1 + x + w", nests=nests, absorb="market_ids")
    fit = model.fit_mle(starts=1, cluster="product_ids", progress=False)
    found += [*fit.estimates, *fit.std_errors, fit.counterfactual(tax=0.1).prices.mean()]
assert torch.get_num_threads() == int(sys.argv[1])
print(json.dumps(found))
"""


def test_large_markets_give_the_answer_of_one_thread():
    one, two = (
        json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT, threads], timeout=240))
        for threads in "12"
    )
    assert_allclose(two, one, rtol=1e-4)
