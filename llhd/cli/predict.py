"""``llhd predict``."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path

from tqdm import tqdm

from llhd._device.workers import process_group
from llhd.cli import predict_folder
from llhd.cli.common import protect
from llhd.cli.files.columnar import form_of, write_columns
from llhd.cli.files.writer import Columns
from llhd.cli.prediction import Prediction, load_model, warn_of_outside


def run(args: argparse.Namespace) -> None:
    if Path(args.queries).is_dir():
        predict_folder.run(args)
        return
    if process_group().size > 1:
        raise ValueError("workers share out files; give a folder of them, or run without torchrun")
    output = Path(args.output or "predictions.csv")
    form = form_of(output)
    protect(output, args.model, args.queries)
    prediction = Prediction(load_model(args, args.device), Path(args.queries), form, args)

    def chunks() -> Iterator[Columns]:
        with tqdm(desc="predicting", unit=" rows", unit_scale=True, disable=None, delay=1) as bar:
            for chunk in prediction.chunks():
                yield chunk
                bar.update(len(chunk[-1]))

    write_columns(output, prediction.header, chunks())
    warn_of_outside(prediction.outside, f"row {prediction.first_outside}")
    order = f", in the columns {', '.join(prediction.header)}" if form == "npy" else ""
    print(f"Wrote {prediction.rows:,} predictions to {output}{order}")
