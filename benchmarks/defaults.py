"""Times default fits with whichever blpmle is first on the path, and prints them as JSON.

It uses the released interface alone, so that it runs at the baseline commit too.
"""

import json
import time
import warnings
from functools import partial

import pandas as pd

import blpmle

TASTES = "1 + hpwt + air + mpd + space"
COST = "1 + log(hpwt) + air + log(mpg) + log(space) + trend"
DATA_SETS = 10


def automobiles() -> blpmle.Model:
    cars, draws = (pd.read_csv(f"data/raw/blp_{name}.csv") for name in ("products", "agents"))
    return blpmle.Model(cars, TASTES, COST, TASTES, draws, log_costs=True, income="income")


def simulated(products: pd.DataFrame) -> blpmle.Model:
    return blpmle.Model(products, "1 + x + prices", "1 + x + w", "0 + x")


def main() -> None:
    warnings.simplefilter("ignore", blpmle.BLPWarning)
    small = [partial(simulated, blpmle.simulate(30, seed=seed)) for seed in range(DATA_SETS)]
    small[0]().fit_mle(progress=False)  # torch loads its libraries on first use
    report = {}
    for case, builders in {"30 simulated markets": small, "automobiles": [automobiles]}.items():
        for method in ("fit_mle", "fit_gmm"):
            models = [build() for build in builders]
            started = time.process_time()
            fits = [getattr(model, method)(progress=False) for model in models]
            seconds = (time.process_time() - started) / len(fits)
            values = [[*fit.estimates, fit.std_errors["alpha"]] for fit in fits]
            report[f"{case}, {method}()"] = {"seconds": seconds, "values": values}
    print(json.dumps({"library": blpmle.__file__, "cases": report}))


if __name__ == "__main__":
    main()
