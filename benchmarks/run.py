"""Times blpmle beside its peers in one run, on one thread each, and prints the figures.

    python benchmarks/run.py [CASE ...]

Times are CPU seconds. A ratio is reported only after both sides reach the same optimum.
"""

import os

# Thread pools read these when they are first imported.
for variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"

import argparse  # noqa: E402
from pathlib import Path  # noqa: E402

import checks  # noqa: E402
import conduct  # noqa: E402
import correction  # noqa: E402
import draws  # noqa: E402
import minivans  # noqa: E402
import models  # noqa: E402
import no_markups  # noqa: E402
import policies  # noqa: E402
import releases  # noqa: E402
import robust  # noqa: E402
import sampler  # noqa: E402
import scaling  # noqa: E402
import speed  # noqa: E402
import surveys  # noqa: E402
import vuong  # noqa: E402
from replication.publishing.files import write  # noqa: E402

CASES = {
    "defaults": releases.default_fits,
    "richer": releases.richer_models,
    "many": releases.many_markets,
    "million": scaling.a_million_rows,
    "screens": models.screens,
    "startup": releases.startup,
    "automobile": speed.automobile_fits,
    "simulation": speed.simulated_fits,
    "policies": policies.savings,
    "stragglers": speed.stragglers,
    "cereal": models.cereal,
    "minivans": minivans.against_pyblp,
    "course": surveys.course,
    "second-choices": surveys.second_choice_memory,
    "log-price": surveys.log_price,
    "conduct": conduct.wrong_laws,
    "robust": robust.coverage,
    "robust-cost": robust.cost,
    "no-markups": no_markups.without_markups,
    "vuong": vuong.rejections,
    "nested": models.nested,
    "panels": models.panels,
    "effects": models.many_effects,
    "evaluation": speed.one_evaluation,
    "profile": speed.profile,
    "alarms": checks.false_alarms,
    "typos": checks.mistyped_rows,
    "correction": correction.coverage,
    "checks": checks.cost,
    "draws": draws.errors,
    "spreads": draws.spreads,
    "tilts": sampler.from_default_starts,
    "retilting": sampler.against_a_single_tilt,
    "types": sampler.by_number_of_types,
    "memory": scaling.memory,
    "markets": scaling.markets,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of: {', '.join(CASES)}")
    names = parser.parse_args().cases or list(CASES)
    if unknown := set(names) - set(CASES):
        parser.error(f"there is no case named {', '.join(sorted(unknown))}")
    for name in names:
        print(f"\n{name}", flush=True)
        lines = []
        for line in CASES[name]():
            print(f"  {line}", flush=True)
            lines.append(f"{line}\n")
        write(Path("build", "benchmark", f"{name}.txt"), "".join(lines))


if __name__ == "__main__":
    main()
