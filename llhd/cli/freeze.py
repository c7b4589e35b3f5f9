"""``llhd freeze``."""

from __future__ import annotations

import argparse
from pathlib import Path

from llhd.cli.arguments import by_output
from llhd.cli.common import protect
from llhd.gp import Emulator
from llhd.gp.analysis.summaries import MAX_LISTED


def run(args: argparse.Namespace) -> None:
    output = Path(args.output)
    protect(output, args.model)
    model = Emulator.load(args.model, device=args.device)
    frozen = model.freeze(args.tolerance, error=by_output(args.error), seed=args.seed)
    if output.suffix.lower() == ".onnx":
        try:
            frozen.to_onnx(output)
        except ImportError as error:
            raise RuntimeError(str(error)) from None
    else:
        frozen.save(output)
    rows = list(zip(frozen.names, *frozen.report[1:], frozen.report.looser, strict=True))
    for name, gap, allowed, precision, cells, centres, looser in rows[:MAX_LISTED]:
        print(
            f"{name}: {precision}, {cells:,} cells of about {centres:,} centres; it differs from "
            f"the model by {gap:.2g}, where {allowed:.2g} is allowed"
        )
        if looser:
            pairs = (f"{error:.2g} needs about {count:,}" for error, count in looser)
            print(f"  fewer centres are faster: --error {', '.join(pairs)}")
    if len(rows) > MAX_LISTED:
        print(f"and {len(rows) - MAX_LISTED:,} more outputs")
    print(f"Wrote {output}")
