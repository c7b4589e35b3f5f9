"""``llhd design``."""

from __future__ import annotations

import argparse
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from tqdm import tqdm

from llhd._common.checks import CPU
from llhd._device.budget import budget_for
from llhd._storage.atomic import atomic
from llhd._storage.plans import Plan, load_plan, save_plan
from llhd.cli.common import reading
from llhd.cli.files.inputs import read_inputs
from llhd.cli.files.results import MAX_RUNS
from llhd.cli.files.writer import MAX_XLSX_ROWS, Columns, write_table
from llhd.designs import (
    LatticeDesign,
    SlicedDesign,
    auto_design,
    lattice_design,
    repeated_design,
    sliced_design,
)
from llhd.warnings import DesignWarning, warn

MAX_ROWS = 10**9
CHUNK = 2**16
KINDS: dict[str, Callable[..., Plan]] = {
    "lattice": lattice_design,
    "auto": auto_design,
    "sliced": sliced_design,
    "repeated": repeated_design,
}


def run(args: argparse.Namespace) -> None:
    output = Path(args.output)
    if output.suffix.lower() not in (".csv", ".xlsx", ".npy"):
        raise ValueError(f"{output}: a plan's name must end in .csv, .xlsx or .npy")
    record = output.with_suffix(".json")
    for path in (output, record):
        if path.exists() and not args.force:
            raise ValueError(f"{path} exists; choose another name with -o, or give --force")
    if output.exists() and output.samefile(args.inputs):
        raise ValueError(f"{output} holds the inputs; choose another name with -o")
    plan = _extended(args, output) if args.extend is not None else _new(args, output)
    _warn_if_too_large_to_fit(plan)
    # The record takes its place last, and only if the table is whole.
    with atomic(record) as temporary:
        save_plan(plan, temporary)
        if output.suffix.lower() == ".npy":
            _write_array(plan, output)
        else:
            sliced = ["slice"] * isinstance(plan, SlicedDesign)
            write_table(output, ["run", *sliced, *plan.space.names], _chunks(plan))
    print(f"Wrote {len(plan):,} runs of {plan.d} inputs to {output}. Keep {record} with it.")
    if isinstance(plan, LatticeDesign) and plan.order.stages and args.extend > 1:
        print(f"Runs 1 to {plan.order.stages[-1]:,} are those of {args.inputs}.")


def _new(args: argparse.Namespace, output: Path) -> Plan:
    if args.inputs.lower().endswith(".json"):
        raise ValueError(f"{args.inputs} is a plan; to grow it, give --extend FACTOR")
    if args.runs is None:
        raise ValueError("give the number of runs, as in --runs 1000")
    kind = args.kind or ("sliced" if args.slices else "repeated" if args.window else "lattice")
    if (args.slices is not None) != (kind == "sliced"):
        raise ValueError("--kind sliced and --slices go together")
    if args.window is not None and kind != "repeated":
        raise ValueError("--window goes with --kind repeated")
    if args.criterion is not None and kind == "auto":
        raise ValueError("--kind auto chooses its own criterion; leave --criterion out")
    space = read_inputs(args.inputs, **reading(args))
    _check_size(args.runs, space.d, output)
    names = ("slices", "window", "criterion", "seed", "device")
    options = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    return KINDS[kind](args.runs, space, **options)


def _extended(args: argparse.Namespace, output: Path) -> Plan:
    for name in ("runs", "kind", "slices", "window"):
        if getattr(args, name) is not None:
            raise ValueError(f"--extend takes everything from the old plan; leave --{name} out")
    plan = load_plan(args.inputs)
    if not isinstance(plan, LatticeDesign):
        raise ValueError(
            f"{args.inputs} is not of the kind lattice or sliced, so it cannot be extended; "
            "llhd fit takes further runs as extra rows"
        )
    _check_size(args.extend * plan.n, plan.d, output)
    criterion, seed = args.criterion or "wd", args.seed or 0
    return plan.extend(args.extend, criterion=criterion, seed=seed, device=args.device)


def _check_size(runs: int, d: int, output: Path) -> None:
    limit = MAX_XLSX_ROWS if output.suffix.lower() == ".xlsx" else MAX_ROWS
    if runs > limit:
        raise ValueError(
            f"{runs:,} runs are beyond the limit of {limit:,} for a {output.suffix} file"
        )
    needed = runs * d * (8 if output.suffix.lower() == ".npy" else 20)
    folder = next(path for path in output.absolute().parents if path.exists())
    if needed > shutil.disk_usage(folder).free:
        raise ValueError(f"{output} would take {needed / 1e9:,.1f} GB, more than the disk has free")


def _warn_if_too_large_to_fit(plan: Plan) -> None:
    cause = f"llhd fit reads at most {MAX_RUNS:,}" if len(plan) > MAX_RUNS else None
    if cause is None and len(plan) >= 5000:  # a smaller plan is not worth importing GPyTorch for
        from llhd.gp.data.encoding import Encoding
        from llhd.gp.fitting.route import memory_needed

        columns = len(Encoding(plan.space, CPU).inputs)
        budget = budget_for(CPU)
        needed, there = memory_needed(budget, len(plan), columns), budget.memory
        if needed > there:
            cause = f"a fit needs about {needed / 1e9:,.1f} GB and there are {there / 1e9:,.1f}"
    if cause:
        warn(
            f"these {len(plan):,} runs cannot be fitted: {cause}; to emulate, plan fewer",
            DesignWarning,
        )


def _ranges(plan: Plan) -> Iterator[tuple[int, int]]:
    for start in tqdm(range(0, len(plan), CHUNK), "writing", disable=None, delay=1, leave=False):
        yield start, min(start + CHUNK, len(plan))


def _chunks(plan: Plan) -> Iterator[Columns]:
    for start, stop in _ranges(plan):
        rows = np.arange(start, stop, dtype=np.int64)
        labels = [rows + 1]
        if isinstance(plan, SlicedDesign):
            labels.append(rows // (plan.n // plan.order.slices) + 1)
        yield [*labels, *plan.table(start, stop).values()]


def _write_array(plan: Plan, output: Path) -> None:
    if any(column.dtype.kind == "U" for column in plan.table(0, 1).values()):
        raise ValueError("a .npy file cannot hold text categories; write a .csv file")
    with atomic(output) as temporary, open(temporary, "wb") as file:
        layout = {"descr": "<f8", "fortran_order": False, "shape": (len(plan), plan.d)}
        np.lib.format.write_array_header_1_0(file, layout)
        for start, stop in _ranges(plan):
            file.write(plan.points(start, stop).numpy().astype("<f8").tobytes())
