"""``llhd propagate``."""

from __future__ import annotations

import argparse
import warnings

from matplotlib.figure import Figure

from llhd import plots
from llhd._device.workers import process_group
from llhd._storage.atomic import together
from llhd.cli.arguments import by_output, laws_of, load_any_model
from llhd.cli.common import protect, save_figure, table_path
from llhd.cli.files.writer import write_table
from llhd.propagation import Propagation, propagate
from llhd.propagation.results import rows_of

#: The most outputs that are drawn, and how many stand side by side.
PANELS, COLUMNS = 9, 3
HEADER = ("output", "figure", "value", "low", "high")


def run(args: argparse.Namespace) -> None:
    workers = process_group()
    output = table_path(args.output)
    picture = output.with_suffix(".png")
    for path in (output, picture):
        protect(path, args.model)
    if workers.rank:  # the first worker says it all
        warnings.simplefilter("ignore", UserWarning)
    result = propagate(
        load_any_model(args.model, workers.device(args.device)),
        args.points,
        inputs=laws_of(args.inputs),
        above=by_output(args.above),
        below=by_output(args.below),
        seed=args.seed,
        **({"quantiles": args.quantiles} if args.quantiles else {}),
    )
    if workers.rank:
        return
    print(result)
    rows = [(name, figure, *answer) for name, figure, answer in rows_of(result)]
    with together(output, picture) as (table, chart):
        write_table(table, HEADER, [list(zip(*rows, strict=True))])
        save_figure(_figure(result), chart)
    print(f"Wrote {output} and {picture}")


def _figure(result: Propagation) -> Figure:
    """The outputs that have a limit come first."""
    names = list({**result.above, **result.below, **result.mean})[:PANELS]
    columns = min(COLUMNS, len(names))
    rows = -(-len(names) // columns)
    figure = Figure((5.5 * columns, 3.6 * rows), layout="constrained")
    for place, name in enumerate(names, 1):
        plots.distribution(result, name, ax=figure.add_subplot(rows, columns, place))
    return figure
