"""`blpmle fit --method all`: five fits side by side, with advice on what to report."""

from argparse import Namespace
from typing import Any

from blpmle.cli import output
from blpmle.cli.flags import arguments_for
from blpmle.cli.messages import in_flags
from blpmle.cli.status import Exit
from blpmle.errors import SolverError
from blpmle.model import Model
from blpmle.options.fits import FitOptions
from blpmle.reporting import files
from blpmle.side_by_side.advice import DEMAND_GMM
from blpmle.side_by_side.fits import Fits, table


def fit_all(model: Model, given: Namespace) -> Exit:
    """Print the table, and write any files. The status is a success if any fit converged."""
    fits = model.fit_all(**arguments_for(FitOptions, given))
    side_by_side = table(fits)
    if given.json:
        output.print_json(_json_fields(fits))
    else:
        print(output.with_flags(side_by_side._report()), flush=True)

    if given.latex:
        side_by_side.to_latex(given.latex)
    if given.csv:
        files.write_csv(given.csv, side_by_side.to_frame().reset_index(names="row"))
    if given.figure:
        output.write_figure(given.figure, side_by_side.plot)
    if given.save:
        if DEMAND_GMM not in fits:
            raise SolverError(f"--save writes the fit {DEMAND_GMM}, which has no estimates.")
        fits[DEMAND_GMM].save(given.save)
    return Exit.SUCCESS if any(fit.converged for fit in fits.values()) else Exit.NO_SOLUTION


def _json_fields(fits: Fits) -> dict[str, Any]:
    advice = fits.advice
    return {
        "fits": {name: output.fit_fields(fit) for name, fit in fits.items()},
        "reasons": {name: in_flags(reason) for name, reason in fits.reasons.items()},
        "advice": {
            "interval": None if advice.interval is None else advice.interval._asdict(),
            "is_informative": advice.is_informative,
            "rejected": advice.rejected,
            "paragraphs": advice.paragraphs,
        },
    }
