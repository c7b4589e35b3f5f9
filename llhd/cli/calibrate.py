"""``llhd calibrate``."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from llhd import plots
from llhd._common.containers import on_host
from llhd._statistics.surrogate import surrogate_of
from llhd._storage.archive import format_of
from llhd._storage.atomic import together
from llhd.calibration import Posterior, calibrate, record, summaries
from llhd.calibration.posterior import record_of
from llhd.calibration.problem.measurements import stem
from llhd.cli.arguments import by_output, laws_of, load_any_model, number_or_text, pairs_of
from llhd.cli.common import protect, reading, save_figure, table_path
from llhd.cli.files.measured import read_measured
from llhd.cli.files.writer import write_table


def run(args: argparse.Namespace) -> None:
    output = table_path(args.output)
    beside = lambda ending: output.with_name(output.stem + ending)
    stored = beside(".llhd")
    drawn = beside(f"_draws{output.suffix}")
    runs = beside(f"_runs{output.suffix}")
    pictures = beside("_corner.png"), beside("_fit.png")
    for path in (output, stored, drawn, *pictures):
        protect(path, args.model, *args.measurements)
    if stored.exists() and format_of(stored) != record.FORMAT:
        raise ValueError(f"{stored} exists and is no posterior; choose another name with -o")
    if args.suggest and runs.exists():  # results may have been written into it
        raise ValueError(f"{runs} exists; move it, or choose another name with -o")
    model = load_any_model(args.model, args.device)
    surrogate = surrogate_of(model)
    assert surrogate is not None
    outputs = list(dict.fromkeys([*surrogate.outputs, *map(stem, surrogate.outputs)]))
    first, *more = args.measurements
    stds: dict[str, str] = {}
    if "=" in first and not Path(first).exists():
        data = {name: _numbers(text) for name, text in pairs_of(args.measurements, "y=1.5").items()}
    elif more:
        raise ValueError("give one file of measurements, or values such as y=1.5; join the files")
    else:
        asked = [item.rpartition("=")[2] for item in args.noise or ()]
        data, stds = read_measured(first, surrogate.inputs, outputs, asked, **reading(args))
    noise = by_output(args.noise, relative=True) if args.noise else stds or None
    if noise is None:
        print("No noise was given, so it is inferred.", flush=True)
    elif not args.noise:
        print(f"The noise is read from {', '.join(list(stds.values())[:8])}.", flush=True)
    else:
        named = list(noise.values()) if isinstance(noise, dict) else [noise]
        data = {name: x for name, x in data.items() if name not in stds.values() or name in named}
    posterior = calibrate(
        model,
        data,
        noise=noise,
        prior=laws_of(args.prior),
        noise_model="lognormal" if args.lognormal else "additive",
        seed=args.seed,
        effort=args.effort,
    )
    print(summaries.of_posterior(record_of(posterior), warnings=False))
    figures = Figure(layout="constrained"), Figure(layout="constrained")
    plots.corner(posterior, figure=figures[0])
    plots.fit(posterior, figure=figures[1])
    written = [output, drawn, stored, *pictures, *[runs] * bool(args.suggest)]
    with together(*written) as (summary, draws, archive, *others):
        _write_summary(summary, posterior)
        write_table(
            draws, list(posterior.samples), [list(map(on_host, posterior.samples.values()))]
        )
        posterior.save(archive)
        for figure, path in zip(figures, others, strict=False):
            save_figure(figure, path)
        if args.suggest:
            found = posterior.suggest(args.suggest, seed=args.seed)
            columns = found.values() if isinstance(found, dict) else found.T
            write_table(others[-1], list(surrogate.inputs), [list(map(on_host, columns))])
    print("Wrote", ", ".join(map(str, written)))


def _numbers(text: str) -> np.ndarray:
    """Divided by spaces or semicolons, so that a comma may be the decimal mark."""
    return np.array([number_or_text(part) for part in text.replace(";", " ").split()]).squeeze()


def _write_summary(path: Path, posterior: Posterior) -> None:
    rows: list[list[Any]] = [
        [name, *map(float, numbers), posterior.effective_draws[name]]
        for name, numbers in summaries.statistics(record_of(posterior)).items()
    ]
    for name, shares in summaries.category_shares(record_of(posterior)).items():
        rows += [[f"{name} is {value}", share, *[None] * 5] for value, share in shares.items()]
    header = ["name", *summaries.HEADER, "effective_draws"]
    write_table(path, header, [list(zip(*rows, strict=True))])
