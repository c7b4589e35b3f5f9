"""``llhd calibrate``."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from llhd import plots
from llhd._common import cells
from llhd._common.containers import on_host
from llhd._statistics.surrogate import surrogate_of
from llhd._storage.archive import format_of
from llhd.calibration import Posterior, calibrate, record, summaries
from llhd.calibration.posterior import record_of
from llhd.calibration.problem.measurements import stem
from llhd.cli.common import protect, reading, save_figure, table_path
from llhd.cli.files.inputs import distribution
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
    model = _load(args.model, args.device)
    surrogate = surrogate_of(model)
    assert surrogate is not None
    outputs = list(dict.fromkeys([*surrogate.outputs, *map(stem, surrogate.outputs)]))
    first, *others = args.measurements
    stds: dict[str, str] = {}
    if "=" in first and not Path(first).exists():
        data = {name: _numbers(text) for name, text in _pairs(args.measurements, "y=1.5").items()}
    elif others:
        raise ValueError("give one file of measurements, or values such as y=1.5; join the files")
    else:
        data, stds = read_measured(first, surrogate.inputs, outputs, **reading(args))
    noise = _noise(args.noise, stds)
    if noise is None:
        print("No noise was given, so it is inferred.", flush=True)
    elif not args.noise:
        print(f"The noise is read from {', '.join(list(stds.values())[:8])}.", flush=True)
    else:
        data = {
            name: x for name, x in data.items() if name not in stds.values() or name in args.noise
        }
    posterior = calibrate(
        model,
        data,
        noise=noise,
        prior={name: _prior(text) for name, text in _pairs(args.prior or (), "k=0:1").items()},
        noise_model="lognormal" if args.lognormal else "additive",
        seed=args.seed,
        effort=args.effort,
    )
    print(summaries.of_posterior(record_of(posterior), warnings=False))
    _write_summary(output, posterior)
    write_table(drawn, list(posterior.samples), [list(map(on_host, posterior.samples.values()))])
    posterior.save(stored)
    figures = Figure(layout="constrained"), Figure(layout="constrained")
    plots.corner(posterior, figure=figures[0])
    plots.fit(posterior, figure=figures[1])
    for figure, path in zip(figures, pictures, strict=True):
        save_figure(figure, path)
    written = [output, drawn, stored, *pictures]
    if args.suggest:
        found = posterior.suggest(args.suggest, seed=args.seed)
        columns = found.values() if isinstance(found, dict) else found.T
        write_table(runs, list(surrogate.inputs), [list(map(on_host, columns))])
        written.append(runs)
    print("Wrote", ", ".join(map(str, written)))


def _load(path: str, device: str | None) -> Any:
    kind = format_of(path)
    if kind == "llhd solution":
        from llhd.pinn import Solution

        return Solution.load(path, device=device)
    from llhd.gp import Emulator, FrozenEmulator

    return (FrozenEmulator if kind == "llhd frozen model" else Emulator).load(path, device=device)


def _pairs(items: Sequence[str], example: str) -> dict[str, str]:
    pairs = {}
    for item in items:
        name, _, text = (part.strip() for part in item.partition("="))
        if not name or not text or name in pairs:
            raise ValueError(f"{item!r} must be a new name and its value, such as {example}")
        pairs[name] = text
    return pairs


def _numbers(text: str) -> np.ndarray:
    """Divided by spaces or semicolons, so that a comma may be the decimal mark."""
    return np.array([_number_or_text(part) for part in text.replace(";", " ").split()]).squeeze()


def _number_or_text(text: str) -> float | str:
    is_number = cells.readings(text) or cells.is_failure(text)
    return cells.number(text, None, ".") if is_number else text


def _noise(given: Sequence[str] | None, stds: dict[str, str]) -> Any:
    if not given:
        return stds or None
    if len(given) == 1 and "=" not in given[0]:
        return _number_or_text(given[0])
    return {name: _number_or_text(text) for name, text in _pairs(given, "y=0.1").items()}


def _prior(text: str) -> Any:
    if "(" in text:
        return distribution(text)
    ends = [_number_or_text(part) for part in text.split(":")]
    return ends[0] if len(ends) == 1 else tuple(ends)


def _write_summary(path: Path, posterior: Posterior) -> None:
    rows: list[list[Any]] = [
        [name, *map(float, numbers), posterior.effective_draws[name]]
        for name, numbers in summaries.statistics(record_of(posterior)).items()
    ]
    for name, shares in summaries.category_shares(record_of(posterior)).items():
        rows += [[f"{name} is {value}", share, *[None] * 5] for value, share in shares.items()]
    header = ["name", *summaries.HEADER, "effective_draws"]
    write_table(path, header, [list(zip(*rows, strict=True))])
