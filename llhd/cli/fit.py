"""``llhd fit``."""

from __future__ import annotations

import argparse
import math
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from llhd import plots
from llhd._common import cells
from llhd._storage.plans import Plan, load_plan
from llhd.cli.common import protect, reading, save_figure
from llhd.cli.files.inputs import read_inputs
from llhd.cli.files.results import Results, read_results, with_more
from llhd.cli.files.results.inferred import has_columns, input_columns
from llhd.cli.files.sources import MissingColumns
from llhd.designs.columns import as_columns
from llhd.gp import Emulator, statistics
from llhd.gp.analysis import summaries
from llhd.gp.analysis.summaries import MAX_LISTED
from llhd.gp.base import fitted_state
from llhd.space import Space
from llhd.warnings import FailedRunsWarning, SuspectValueWarning

Limits = dict[str, tuple[float, float]]


def run(args: argparse.Namespace) -> None:
    output = Path(args.output)
    picture = output.with_suffix(".png")
    if picture == output:
        raise ValueError(f"{output} is the name of the plot; name the model as in -o model.llhd")
    paths = [name for name in (args.plan, args.results, *args.more) if name]
    coarse = [args.coarse] if args.coarse else []
    for path in (output, picture):
        protect(path, *paths, *coarse)
    noise_columns = [name for name in args.noise or () if not cells.readings(name)]
    source = _declared(args)
    is_inferred = source is None
    if source is None:
        space = input_columns(
            [*paths, *coarse], args.outputs, args.inputs, noise_columns, **reading(args)
        )
        source = space
    else:
        paths = paths[1:]
        space = source if isinstance(source, Space) else source.space
    plan = None if isinstance(source, Space) else source
    bounds = _bounds(args.bounds or ())
    limits = bounds | dict.fromkeys(noise_columns, (0.0, math.inf))
    results = _read(paths, source, args.outputs and [*args.outputs, *noise_columns], limits, args)
    results, noise = _split_noise(results, args.noise)
    print(_counts(plan, results), flush=True)
    x: Any = as_columns(space, results.extra)
    if plan is not None:
        x = [plan, x] if len(results.extra) else plan
    cheap = None
    if coarse:
        found = _read(coarse, space, results.names, {}, args)
        cheap = as_columns(space, found.extra), found.y
    spelt = [
        results.names[k] if k is not None else name
        for name, k in zip(bounds, cells.match(list(bounds), results.names), strict=True)
    ]
    model = Emulator(
        None if is_inferred else space,
        args.kernel,
        output_bounds=dict(zip(spelt, bounds.values(), strict=True)) or None,
        share=args.share,
        device=args.device,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FailedRunsWarning)
        if args.failed:
            warnings.simplefilter("ignore", SuspectValueWarning)
        model.fit(x, results.y, noise=noise, coarse=cheap, names=results.names)
    # An earlier fit's picture must not outlive its model.
    model.save(output)
    picture.unlink(missing_ok=True)
    if is_inferred and not sys.stderr.isatty():  # on a terminal, the fit has said it
        print(summaries.of_inputs(model.encoding))
    if is_inferred and not args.inputs:
        print("If one of those columns is no input, choose them with --inputs.")
    print(summaries.of_outputs(fitted_state(model), model.accuracy()))
    save_figure(
        _figure(model) if len(model.names) <= MAX_LISTED else _series_figure(model), picture
    )
    print(f"Wrote {output} and {picture}")


def _declared(args: argparse.Namespace) -> Plan | Space | None:
    """What the first file says of the inputs. None if it is itself a table of runs."""
    if args.results is None and (_is_plan(Path(args.plan)) and Path(args.plan).exists()):
        raise ValueError(f"{args.plan} is a plan; name the table of its results after it")
    if args.results is None and not args.outputs:
        raise ValueError(
            f"name the output columns of {args.plan} with --outputs, or give a plan or a table of "
            "inputs before it"
        )
    if args.results is None or args.inputs:
        if not args.outputs:
            raise ValueError("--inputs goes with --outputs, and with tables of runs alone")
        return None
    if _is_plan(Path(args.plan)):
        return load_plan(args.plan)
    try:
        return read_inputs(args.plan, fixed=True, **reading(args))
    except MissingColumns:
        if args.outputs and has_columns(args.plan, args.outputs, **reading(args)):
            return None
        if (described := Path(args.plan).with_suffix(".json")).is_file():
            raise ValueError(f"{args.plan} lists the plan's runs; give {described}") from None
        raise


def _read(
    paths: Sequence[str],
    source: Plan | Space,
    outputs: Sequence[str] | None,
    limits: Limits,
    args: argparse.Namespace,
) -> Results:
    options = {"failed": args.failed, "limits": limits, **reading(args)}
    results = read_results(paths[0], source, outputs and list(dict.fromkeys(outputs)), **options)
    for path in paths[1:]:
        results = with_more(results, path, source, **options)
    return results


def _bounds(given: Sequence[Sequence[str]]) -> Limits:
    try:
        return {name: (float(low), float(high)) for name, low, high in given}
    except ValueError:
        raise ValueError(
            "--bounds takes a name and two numbers, as in --bounds yield 0 1"
        ) from None


def _split_noise(
    results: Results, given: Sequence[str] | None
) -> tuple[Results, np.ndarray | None]:
    """The outputs alone, and their stds ``(runs, k)``. A percentage is of each value."""
    if not given:
        return results, None
    columns = {name: cells.match([name], results.names)[0] for name in given}
    for name, column in columns.items():
        if column is None and not cells.readings(name):
            raise ValueError(f"--noise: no column {name!r}; choose from {', '.join(results.names)}")
    kept = [k for k in range(len(results.names)) if k not in columns.values()]
    if not kept or len(given) not in (1, len(kept)):
        raise ValueError(
            f"--noise needs one column or number, or one for each of {len(kept)} outputs"
        )
    outputs = results._replace(names=[results.names[k] for k in kept], y=results.y[:, kept])
    # Columns that are named after the outputs go with them, in whatever order they are given.
    named = [cells.std_column(name, given) for name in outputs.names]
    order = named if set(named) == set(range(len(kept))) else range(len(kept))
    stds = []
    for y, place in zip(outputs.y.T, order, strict=True):
        name = given[(place or 0) % len(given)]
        if (column := columns[name]) is not None:
            stds.append(results.y[:, column])
        elif share := cells.percentage(name):
            stds.append(share * np.abs(y))
        else:
            stds.append(np.full(len(y), next(iter(cells.readings(name).values()))))
    return outputs, np.stack(stds, 1)


def _is_plan(path: Path) -> bool:
    if path.suffix.lower() == ".json" or not path.is_file():
        return True
    with open(path, "rb") as file:
        return file.read(64).lstrip().startswith(b"{")


def _counts(plan: Plan | None, results: Results) -> str:
    runs, extra = len(results.y), len(results.extra)
    text = f"{runs - results.missing - results.failed:,} of {runs:,} runs complete; "
    text += f"{results.missing:,} missing, {results.failed:,} failed"
    return text + (f"; {extra:,} were not in the plan" if plan is not None and extra else "")


def _figure(model: Emulator) -> Figure:
    figure = Figure((13, 3.9 * len(model.names)), layout="constrained")
    for output, axes in enumerate(figure.subplots(len(model.names), 3, squeeze=False)):
        plots.validation(model, output=output, axes=axes)
    return figure


def _series_figure(model: Emulator) -> Figure:
    """A typical and the worst held-out run, and the error along the outputs."""
    assert model.y is not None
    rows, errors = model.held_out
    y, numbers = model.y.T, np.arange(1, len(errors) + 1)
    figure = Figure((11, 4.2), layout="constrained")
    runs, sizes = figure.subplots(1, 2)
    order = statistics.rms(errors.T).nan_to_num(0.0).argsort()
    for k, (place, label) in enumerate([(len(order) // 2, "a typical run"), (-1, "the worst run")]):
        true, error = y[:, rows[order[place]]].cpu(), errors[:, order[place]].cpu()
        runs.plot(numbers, true, color=f"C{k}", linewidth=3, alpha=0.4, label=label)
        runs.plot(numbers, true - error, "--", color="black", linewidth=1, label="predicted" * k)
    runs.set(xlabel="output", title="Runs predicted from the others")
    runs.legend()
    spread = statistics.spread(y)
    for label, values in (("spread", spread), ("RMSE to expect", model.accuracy().rmse)):
        sizes.plot(numbers, values.where(values > 0, torch.nan).cpu(), label=label)
    sizes.set(xlabel="output", yscale="log")
    sizes.legend()
    return figure
