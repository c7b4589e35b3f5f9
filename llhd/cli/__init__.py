"""The ``llhd`` command. Parsing imports nothing heavy, so that ``--help`` answers at once."""

from __future__ import annotations

import argparse
import contextlib
import importlib
import io
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from llhd import __version__
from llhd._storage.atomic import is_disk_full


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # So that -1e30 and -inf are values, and no options.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"llhd: error: {message}; see '{self.prog} --help'\n")


def _count(text: str) -> int:
    try:
        if float(text) >= 0 and float(text).is_integer():
            return int(text) if text.isdigit() else int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number such as 8000 or 1e6")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="llhd", description="Lattice designs, window emulators and PINNs.")
    parser.add_argument("--version", action="version", version=f"llhd {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, text: str, reads_tables: bool = True) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        if reads_tables:
            group = sub.add_argument_group("reading and computing")
            group.add_argument("--encoding", help="of a file that is not Unicode, such as cp1250")
            group.add_argument(
                "--decimal", choices=("point", "comma"), help="where 1,234 is unclear"
            )
            group.add_argument("--device", help="cpu (the default) or cuda")
        return sub

    design = command("design", "write a plan of runs, and the .json that rebuilds it")
    design.add_argument(
        "inputs", help="a table of name, low, high; or with --extend a plan's .json"
    )
    design.add_argument("--runs", type=_count, help="how many runs to plan")
    design.add_argument(
        "--kind",
        choices=("lattice", "auto", "sliced", "repeated"),
        help="default: lattice; auto is the best plan to emulate from",
    )
    design.add_argument("--slices", type=_count, help="of a sliced plan")
    design.add_argument("--window", type=_count, help="of a repeated plan (default: 500)")
    design.add_argument("--extend", type=_count, metavar="FACTOR", help="grow a lattice plan")
    design.add_argument("--criterion", help="wd, wp, wa, ws, ws2 or wf2")
    design.add_argument("--seed", type=_count, help="fixes the plan")
    design.add_argument("-o", "--output", default="plan.csv", help=".csv, .xlsx or .npy")
    design.add_argument("--force", action="store_true", help="replace an existing plan")

    score = command("score", "rate a design file; lower is better")
    score.add_argument("design", help="a table or a plan's .json")
    score.add_argument("--inputs", help="a table or .json with the bounds, unless they are 0 and 1")
    score.add_argument("--criterion", nargs="+", default=["wd", "wp", "ws"], help="one or more")

    fit = command("fit", "fit an emulator to the results of a plan, or of any runs")
    fit.add_argument(
        "plan", help="the plan's .json or the table of inputs; or with --outputs just the runs"
    )
    fit.add_argument("results", nargs="?", help="a table of runs with output columns added")
    fit.add_argument("more", nargs="*", help="tables of further runs, as from llhd suggest")
    fit.add_argument("--outputs", nargs="+", help="the columns to emulate (default: all numeric)")
    fit.add_argument(
        "--inputs", nargs="+", help="without a plan, the columns to read (default: all others)"
    )
    fit.add_argument(
        "--noise",
        nargs="+",
        metavar="STD",
        help="the runs' known noise: a column or a number, or one for each output",
    )
    fit.add_argument(
        "--bounds",
        nargs=3,
        action="append",
        metavar=("OUTPUT", "LOW", "HIGH"),
        help="what an output cannot pass, as in --bounds yield 0 1 or --bounds mass 0 inf",
    )
    fit.add_argument("--coarse", metavar="FILE", help="a table of a cheaper simulator's runs")
    fit.add_argument(
        "--failed",
        nargs="+",
        action="extend",
        metavar="MARK",
        help="what the simulator writes for a failed run, such as -9999 or aborted",
    )
    fit.add_argument(
        "--kernel", help="rbf, imq, matern52, matern32 or matern12 (default: the best)"
    )
    fit.add_argument(
        "--share",
        action=argparse.BooleanOptionalAction,
        help="let the outputs share kernels (default: if they look like a series)",
    )
    fit.add_argument("-o", "--output", default="model.llhd", help="a .png is written beside it")

    predict = command("predict", "add predictions and their standard deviations to a table")
    predict.add_argument("model", help="from llhd fit or llhd freeze")
    predict.add_argument(
        "queries", help="a table with a column for each input, or a folder of such tables"
    )
    predict.add_argument("--blend", action="store_true", help="make the mean continuous")
    predict.add_argument(
        "--freeze", action="store_true", help="much faster, at up to 1.1 times the model's RMSE"
    )
    predict.add_argument(
        "-o",
        "--output",
        help=".csv, .tsv, .xlsx, .parquet or .npy (default: predictions.csv), or for a folder "
        "another folder (default: predictions)",
    )

    freeze = command("freeze", "write a much faster model for prediction alone", False)
    freeze.add_argument("model", help="from llhd fit")
    allowed = freeze.add_mutually_exclusive_group()
    allowed.add_argument(
        "--tolerance", type=float, default=0.1, help="how much the RMSE may grow (default: 0.1)"
    )
    allowed.add_argument(
        "--error", nargs="+", metavar="RMS", help="the gap that you can afford, or each as y=0.01"
    )
    freeze.add_argument("--device", help="cpu (the default) or cuda")
    freeze.add_argument("--seed", type=_count, default=0, help="another one gives other cells")
    freeze.add_argument("-o", "--output", default="frozen.llhd", help=".llhd or .onnx")

    sensitivity = command("sensitivity", "tell which inputs matter, with a chart", False)
    sensitivity.add_argument("-o", "--output", default="sensitivity.csv", help=".csv or .xlsx")
    suggest = command("suggest", "write the runs that would improve an emulator most", False)
    suggest.add_argument("--runs", type=_count, required=True, help="how many")
    suggest.add_argument("-o", "--output", default="suggested.csv", help=".csv or .xlsx")
    suggest.add_argument(
        "--near", nargs="+", metavar="OUTPUT=LIMIT", help="settle the chance of crossing a limit"
    )
    suggest.add_argument("--force", action="store_true", help="replace an existing table")
    for sub in (sensitivity, suggest):
        sub.add_argument("model", help="from llhd fit")
        sub.add_argument("--seed", type=_count, default=0, help="another one gives other points")
        sub.add_argument("--device", help="cpu (the default) or cuda")

    calibrate = command("calibrate", "infer a model's parameters from measurements, with pictures")
    calibrate.add_argument("model", help="from llhd fit or llhd freeze, or a saved PINN family")
    calibrate.add_argument(
        "measurements",
        nargs="+",
        help="a table of outputs and of the inputs that were known, or values such as y=1.5",
    )
    calibrate.add_argument(
        "--noise",
        nargs="+",
        metavar="STD",
        help="a number or a column, or one for each output as in y=0.1 (default: a column such as "
        "y_std, or else inferred)",
    )
    calibrate.add_argument("--lognormal", action="store_true", help="the noise is a factor")
    calibrate.add_argument(
        "--prior",
        nargs="+",
        action="extend",
        metavar="NAME=LAW",
        help="such as k=0:1, 'k=norm(1, 0.2)', or k=3 to fix it (default: the model's ranges)",
    )
    calibrate.add_argument("--suggest", type=_count, metavar="RUNS", help="also write new runs")
    calibrate.add_argument("--effort", type=float, default=1.0, help="of the sampler (default: 1)")
    calibrate.add_argument("--seed", type=_count, default=0, help="another one gives other draws")
    calibrate.add_argument(
        "-o", "--output", default="posterior.csv", help=".csv or .xlsx; other files go beside it"
    )

    propagate = command("propagate", "find the outputs' distributions, with a picture", False)
    propagate.add_argument("model", help="from llhd fit or llhd freeze, or a saved PINN")
    propagate.add_argument("--points", type=_count, default=10**7, help="how many (default: 1e7)")
    lists: dict[str, Any] = {"nargs": "+", "action": "extend"}
    for sub in (propagate, suggest):
        sub.add_argument(
            "--inputs",
            metavar="NAME=LAW",
            help="such as k=0:1, 'k=norm(1, 0.2)', or k=3 to fix it (default: the model's own)",
            **lists,
        )
    propagate.add_argument(
        "--quantiles", type=float, help="their levels (default: 0.025 0.5 0.975)", **lists
    )
    for side in ("above", "below"):
        text = f"also give the probability that an output is {side} a limit"
        propagate.add_argument(f"--{side}", metavar="OUTPUT=LIMIT", help=text, **lists)
    propagate.add_argument("--seed", type=_count, default=0, help="another one gives other points")
    propagate.add_argument("--device", help="cpu (the default) or cuda")
    propagate.add_argument(
        "-o", "--output", default="propagated.csv", help=".csv or .xlsx; a .png goes beside it"
    )

    command("run", "run an experiment through Hydra; alone, list them", False)
    merge = command("merge", "join the results under a folder into one table and figure", False)
    merge.add_argument("folder", help="of a sweep; for a single run this redraws from its CSV")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    try:
        with _printing_anything(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            if argv[:1] == ["run"]:
                importlib.import_module("llhd.experiments.launch").run(argv[1:])
                return 0
            parser = _parser()
            args = parser.parse_args(argv)
            if args.command is None:
                parser.print_help()
            elif args.command == "merge":
                importlib.import_module("llhd.experiments.merging").merge(args.folder)
            else:
                importlib.import_module(f"llhd.cli.{args.command}").run(args)
    except KeyboardInterrupt:
        print("llhd: interrupted", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, ArithmeticError, MemoryError, RuntimeError) as error:
        cause = str(error) or "out of memory; ask for less"
        if is_disk_full(error):
            cause = f"the disk is full ({error}); free some space, and run the command again"
        elif isinstance(error, OSError) and error.filename:
            cause = f"{error.filename}: {error.strerror}; check the path"
        with _printing_anything():
            print("llhd: error:", " ".join(cause.split()), file=sys.stderr)
        return 1
    return 0


@contextlib.contextmanager
def _printing_anything() -> Iterator[None]:
    """Escape what the terminal's code page lacks, such as the Δ of a user's column."""
    streams = [s for s in (sys.stdout, sys.stderr) if isinstance(s, io.TextIOWrapper)]
    before = [stream.errors for stream in streams]
    for stream in streams:
        stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        for stream, errors in zip(streams, before, strict=True):
            stream.reconfigure(errors=errors)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print("llhd: warning:", " ".join(str(message).split()), file=sys.stderr)
