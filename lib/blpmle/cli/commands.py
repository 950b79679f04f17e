"""What each command does. Each returns the exit status."""

import io
import json
import math
import os
import shlex
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from blpmle.cli.arguments import in_flags
from blpmle.errors import BLPWarning, InputError
from blpmle.fit import Fit
from blpmle.model import Model, load
from blpmle.postestimation.changes import known_firms
from blpmle.reporting import files
from blpmle.reporting.report import Report, percent, printable
from blpmle.synthetic import simulate

FIGURE_FORMATS = (".png", ".pdf", ".svg")


def fit(given: Namespace) -> int:
    outputs = [given.save, given.latex, given.csv, given.figure]
    _check_outputs(outputs, inputs=[given.products, given.agents])
    if given.figure and Path(given.figure).suffix.lower() not in FIGURE_FORMATS:
        raise InputError(f"--figure must end in one of {', '.join(FIGURE_FORMATS)}.")
    fitted = _estimate(_model(given), given)

    # The estimates come first, so that they are not lost if a file cannot be written.
    if given.json:
        _print_json(
            converged=fitted.converged,
            log_likelihood=fitted.log_likelihood,
            estimates=fitted.estimates.to_dict(),
            std_errors=fitted.std_errors.to_dict(),
            warnings=list(map(in_flags, fitted.warnings)),
        )
    else:
        print(_in_flags(fitted.summary()), flush=True)
    if given.save:
        fitted.save(given.save)
    if given.latex:
        fitted.to_latex(given.latex)
    if given.csv:
        parts = [fitted.costs(), fitted.markups(), fitted.own_elasticities(), fitted.residuals()]
        influence = fitted.influence()[["alpha", "flagged"]]
        parts.append(influence.rename(columns={"alpha": "influence_on_alpha"}))
        files.write_csv(given.csv, pd.concat([_products(fitted), *parts], axis=1))
    if given.diagnose or given.figure:
        diagnostics = fitted.diagnose(progress=not given.quiet)
        print(f"\n{diagnostics}", file=sys.stderr if given.json else sys.stdout)
        if given.figure:
            kind = Path(given.figure).suffix.lower()[1:]
            with _heard() as notes:
                diagnostics.plot().savefig(buffer := io.BytesIO(), format=kind)
            for note in notes:
                print(printable(note), file=sys.stderr)
            files.write(given.figure, buffer.getvalue())
    return 0 if fitted.converged else 1


def merger(given: Namespace) -> int:
    _check_outputs([given.csv], inputs=[given.fit])
    if not -1 < given.savings < 1:
        raise InputError(f"--savings is a fraction, such as 0.05 for 5%, not {given.savings:g}.")
    fitted = load(given.fit)
    spec, products = fitted._spec, _products(fitted)
    firms = [known_firms(spec, [name])[0] for name in (given.buyer, *given.sellers)]
    parties = products["firm_ids"].isin(firms).to_numpy()
    if given.market:
        parties = parties & np.isin(spec.sample.market, list(map(spec.market_code, given.market)))
    with _heard() as heard:
        costs = fitted.costs()
        merged = fitted.merger(
            products["firm_ids"].mask(parties, firms[0]),
            costs=costs - given.savings * costs.abs() * parties,
        )
    notes = list(dict.fromkeys(map(in_flags, [*fitted._result.warnings, *heard])))
    effects = merged.mean_price_effects()

    if given.json:
        _print_json(
            mean_price_effects=effects.to_dict("index"),
            prices=merged.prices.tolist(),
            shares=merged.shares.tolist(),
            consumer_surplus_changes=merged.consumer_surplus_changes.to_dict(),
            warnings=notes,
        )
    else:
        limits = effects[["estimate", "lower", "upper"]]
        rows = [[str(name), *map(percent, values)] for name, values in limits.iterrows()]
        header = ["", "mean price change", "2.5%", "97.5%"]
        print(replace(merged._report(), header=header, rows=rows, notes=notes))
    if given.csv:
        new = {"new_prices": merged.prices, "new_shares": merged.shares}
        changes = merged.price_effects().rename(columns={"estimate": "price_change"})
        files.write_csv(given.csv, pd.concat([products.assign(**new), changes], axis=1))
    return 0 if fitted.converged else 1


def example(given: Namespace) -> int:
    products, path = simulate(), Path(given.directory).expanduser() / "products.csv"
    data = products.to_csv(index=False, lineterminator="\n").encode()
    if not (path.is_file() and path.read_bytes() == data):
        if os.path.lexists(path):
            raise InputError(f"{path} exists, and is left as it is. Name another directory.")
        path.parent.mkdir(parents=True, exist_ok=True)
        files.write(path, data)
    truth = products.attrs["parameters"]
    print(
        f"Wrote {len(products)} simulated products to {path}, with alpha = {truth['alpha']:g} and "
        f"sigma[x] = {truth['sigma[x]']:g}. Fit them with:\n",
        file=sys.stderr,
    )
    name = os.path.join(".", path) if str(path).startswith("-") else str(path)
    quoted = f'"{name}"' if os.name == "nt" else shlex.quote(name)
    print(f'blpmle fit {quoted} --demand "1 + x + prices" --random "0 + x" --cost "1 + x + w"')
    return 0


@contextmanager
def _heard() -> Iterator[list[str]]:
    """A list that holds the block's warnings once it has ended."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BLPWarning)
        yield messages
    messages += [str(warning.message) for warning in caught]


def _model(given: Namespace) -> Model:
    return Model(
        given.products,
        given.demand,
        given.cost,
        given.random,
        given.agents,
        log_costs=given.log_costs,
        income=given.income,
        demographics=given.demographics,
        lognormal_price=given.lognormal_price,
        instruments={"demand": given.instruments, "cost": given.cost_instruments},
        columns=given.column,
        market_size=given.market_size,
        integration=given.integration,
        encoding=given.encoding,
        decimal=given.decimal,
        sheet={"products": given.sheet, "agents": given.agents_sheet},
    )


def _estimate(model: Model, given: Namespace) -> Fit:
    search = given.start, given.starts, given.seed
    if given.method == "mle":
        kind: Any = given.std_errors or "hessian"
        return model.fit_mle(*search, fixed=given.fix, std_errors=kind, progress=not given.quiet)
    return model.fit_gmm(
        *search,
        fixed=given.fix,
        steps=given.steps or 2,
        centre_clusters=given.centre_clusters,
        initial_update=given.initial_update,
        optimal_instruments=given.optimal_instruments,
        progress=not given.quiet,
    )


def _check_outputs(outputs: list[str | None], inputs: list[str | None]) -> None:
    """Refuses before a long fit what would fail after it, or would destroy its data."""
    sources = [Path(name).expanduser() for name in inputs if name]
    taken: set[Path] = set()
    for name in filter(None, outputs):
        path = Path(name).expanduser().resolve()
        if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
            raise InputError(f"{name} is an input, and is left as it is. Name another file.")
        if path in taken:
            raise InputError(f"{name} is named for two outputs. Give each its own file.")
        if path.exists() and not path.is_file():
            raise InputError(f"{name} cannot be written: it is not a regular file.")
        if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise InputError(f"{name} cannot be written: its directory is missing or read-only.")
        taken.add(path)


def _products(fitted: Fit) -> pd.DataFrame:
    spec = fitted._spec
    columns = {
        "market_ids": [spec.market_ids[t] for t in spec.sample.market],
        "firm_ids": spec.firm_ids,
        "product_ids": spec.product_ids,
        "shares": spec.sample.shares,
        "prices": spec.sample.prices,
    }
    return pd.DataFrame({k: v for k, v in columns.items() if v is not None}, spec.index)


def _in_flags(report: Report) -> Report:
    return replace(report, notes=list(map(in_flags, report.notes)))


def _print_json(**fields: Any) -> None:
    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(finite, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(finite(fields), indent=2, allow_nan=False), flush=True)
