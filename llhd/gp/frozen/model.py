"""The frozen emulator, as users meet it."""

from __future__ import annotations

import copy
import importlib.util
import logging
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from llhd._common.checks import CPU, Device, as_device
from llhd._common.containers import Table, is_symbolic
from llhd._device.budget import chunk_size
from llhd._device.streaming import streamed
from llhd._ops.window_sum.cache import PANEL
from llhd._statistics.surrogate import surrogate_of
from llhd._storage.archive import parsing, read_archive, write_archive
from llhd._storage.atomic import PathLike, atomic
from llhd._storage.plans import describe_space, rebuild_space
from llhd.gp.data.encoding import Encoding
from llhd.gp.frozen import freezing, predictor
from llhd.gp.frozen.predictor import FrozenPredictor, OutputGroup
from llhd.gp.predictors.fitted import FittedGP, Request
from llhd.gp.predictors.results import gathered, reach_of, warn_of_outside, warn_of_unlike
from llhd.gp.predictors.storage import Record
from llhd.gp.predictors.surrogate import EmulatorSurrogate, ErrorShape
from llhd.gp.stored_module import StoredModule
from llhd.space import Space
from llhd.warnings import AccuracyWarning, warn

FORMAT = "llhd frozen model"
VERSION = 2
#: The most queries of a call that are checked against the runs' region.
CHECKED_QUERIES = 128


class FreezeReport(NamedTuple):
    """What ``freeze`` chose and measured. Each entry but the first is a tuple by output.

    Attributes:
        tolerance: as it was given.
        gap: the root mean square difference from the model's mean on new points.
        allowed: the largest gap that the tolerance allows.
        precision: ``"float32"``, ``"float64"``, or ``"mixed"`` for a trend and windows that differ.
        cells: their number.
        centres: the mean number that a query is compared with.
    """

    tolerance: float
    gap: tuple[float, ...]
    allowed: tuple[float, ...]
    precision: tuple[str, ...]
    cells: tuple[int, ...]
    centres: tuple[int, ...]


class FrozenEmulator(StoredModule):
    """An emulator for prediction alone, as ``freeze`` and ``load`` make it.

    It is differentiable, and passes through ``torch.export``, ``torch.jit.trace`` and ONNX.

    Attributes:
        names: those of the outputs.
        report: what freezing chose and measured.

    In the examples, ``frozen`` is the frozen form of the model in the example of ``Emulator.fit``.
    """

    def __init__(self, record: Record, space: Space) -> None:
        super().__init__()
        self._restore(record, space)

    def _restore(self, record: Record, space: Space) -> None:
        header, arrays = record
        self.device = arrays["places"].device
        self.names: tuple[str, ...] = tuple(header["names"])
        tolerance, *by_output = (header["report"][key] for key in FreezeReport._fields)
        self.report = FreezeReport(tolerance, *map(tuple, by_output))
        labels = tuple(header["labels"])
        self.encoding = Encoding(space, self.device, slack=header.get("slack", 0.0), labels=labels)
        self._predictor = predictor.rebuild(header, arrays, len(self.encoding.inputs))
        self._caveat: str | None = header.get("doubt")
        self._errors = {key: arrays[key].cpu() for key in arrays if key.startswith("errors.")}
        torch.nn.Module._apply(self, torch.clone)  # torch.export cannot save views of one tensor.

    def _record(self) -> Record:
        header, arrays = _record(self._predictor, self.names, self.encoding, self.report)
        return header | {"doubt": self._caveat}, arrays | self._errors

    def predict(self, x: Table, return_std: bool = False, *, noise: bool = True) -> Any:
        """Predict the outputs, as the model that was frozen does.

        Args:
            x: points ``(q, d)``, or columns by name. In a tensor, which an exported model needs, a
                text category is its place in the list.
            return_std: also give the standard deviation.
            noise: predict a new run, with the simulator's noise in the standard deviation. On a
                transformed output that is a median. False predicts the mean response.

        Returns:
            The mean in float64, ``(q,)`` or ``(q, k)``, or the pair of mean and standard deviation.

        Warns:
            UserWarning: if points lie outside the bounds, or outside the region of the runs.

        >>> round(float(frozen.predict([0.5])), 2)
        0.75
        """
        results = self._answers(x, return_std, Request(noise))
        return tuple(results) if return_std else results[0]

    def interval(
        self, x: Table, level: float = 0.95, *, noise: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Find the interval that holds a share of new runs, as the model that was frozen does.

        Args:
            x: as in ``predict``.
            level: the share that it holds.
            noise: as in ``predict``.

        Returns:
            The low and the high end, each shaped as ``predict``'s result.

        >>> [round(float(end), 2) for end in frozen.interval([0.5])]
        [0.75, 0.75]
        """
        low, high = self._answers(x, True, Request(noise, reach_of(level)))
        return low, high

    def _answers(self, x: Table, std: bool, request: Request) -> list[Tensor]:
        if isinstance(x, Tensor) and is_symbolic(x):
            found = self._predict(self._category_numbers(x.double()), std, request)
            return [part[0] if len(self.names) == 1 else part.T for part in found]
        points = self._read(x)
        entries = len(self.encoding.inputs) + 8 * len(self.names)
        step = chunk_size(self.device, entries, 2**19)
        parts = (
            self._predict(chunk, std, request) for chunk in streamed(points, step, self.device)
        )
        return gathered(parts, len(points), len(points) <= step or points.requires_grad)

    def forward(self, x: Table, return_std: bool = False, *, noise: bool = True) -> Any:
        """Do what ``predict`` does, as ``frozen(x)``.

        Args:
            x: as in ``predict``.
            return_std: as in ``predict``.
            noise: as in ``predict``.

        Returns:
            The same as ``predict``.

        >>> frozen(x).shape
        torch.Size([12])
        """
        return self.predict(x, return_std, noise=noise)

    def _read(self, x: Table) -> Tensor:
        encoding = self.encoding
        plain = isinstance(x, Tensor) and x.shape[1:] == encoding.least.shape
        if plain and not encoding.choices and cast(Tensor, x).is_floating_point():
            points = cast(Tensor, x).double()
            if encoding.all_inside(points.detach()):  # the one wait for a GPU
                return self._checked(points)
        if plain and not all(axis.numeric for axis in encoding.choices.values()):
            x = self._with_texts(cast(Tensor, x))
        points = encoding.read(x, "x", move=False)
        encoding.require_positive(points)
        outside = encoding.count_outside(points.detach())
        warn_of_outside(outside, len(points))
        return points if outside else self._checked(points)

    def _checked(self, points: Tensor) -> Tensor:
        region = self._predictor.extrapolation
        warn_of_unlike(region, self.encoding, points, CHECKED_QUERIES)
        return points

    def _with_texts(self, x: Tensor) -> dict[str, Any]:
        """A tensor gives each text category by its place in the list."""
        names = self.encoding.space.names
        columns: dict[str, Any] = dict(zip(names, x.unbind(1), strict=True))
        for k, axis in self.encoding.choices.items():
            if not axis.numeric:
                texts = dict(enumerate(axis.values))
                columns[names[k]] = [texts.get(place, place) for place in x[:, k].tolist()]
        return columns

    def _category_numbers(self, x: Tensor) -> Tensor:
        if not any(axis.numeric for axis in self.encoding.choices.values()):
            return x
        columns = list(x.unbind(1))
        for k, axis in self.encoding.choices.items():
            if axis.numeric:
                gaps = [(columns[k] - value).abs() for value in axis.values]
                columns[k] = torch.stack(gaps, 1).argmin(1).double()
        return torch.stack(columns, 1)

    def _predict(self, points: Tensor, std: bool, request: Request) -> list[Tensor]:
        """The mean, and any std, each ``(K, q)`` in the user's units."""
        unit = self.encoding.scaled(points)
        own = self._predictor
        found = request.answer(own.transform, own.noise, unit, *own(unit, std, request.noise))
        return [part for part in found if part is not None]

    def save(self, path: PathLike) -> None:
        """Write the cells and the report. Neither code nor the runs are stored.

        Args:
            path: of the file, which is replaced as a whole or not at all.

        >>> frozen.save("frozen.llhd")
        """
        header, arrays = self._record()
        header["inputs"] = describe_space(self.encoding.space)
        write_archive(path, FORMAT, VERSION, header, arrays)

    @classmethod
    def load(cls, path: PathLike, *, device: Device = None) -> FrozenEmulator:
        """Read what ``save`` or ``llhd freeze`` wrote.

        Args:
            path: of the file.
            device: where the model goes.

        Returns:
            The frozen model.

        Raises:
            ValueError: if the file is damaged, of another kind, or from a newer release.

        >>> gp.freeze().save("frozen.llhd")
        >>> round(float(llhd.gp.FrozenEmulator.load("frozen.llhd").predict([0.5])), 2)
        0.75
        """
        header, arrays = read_archive(path, FORMAT, VERSION)
        where = as_device(device)
        with parsing(path), torch.inference_mode(False):
            return cls((header, arrays), rebuild_space(header["inputs"])).to(where)

    def to_onnx(self, path: PathLike) -> None:
        """Write an ONNX graph from ``x``, float64 ``(q, d)``, to ``mean`` and ``std``.

        It runs without llhd. It checks no input and gives no warning, and copies a cell's centres
        for each row, so send it some thousands of rows at a time.

        Args:
            path: of the file, which is replaced as a whole or not at all.

        Raises:
            ImportError: without the extra ``onnx``.

        >>> frozen.to_onnx("frozen.onnx")
        """
        if not importlib.util.find_spec("onnxscript"):
            raise ImportError("to_onnx needs onnxscript; install llhd with the extra 'onnx'")
        host = copy.deepcopy(self).cpu().eval()
        example = torch.ones(3, self.encoding.space.d, dtype=torch.float64, device=CPU)
        logger = logging.getLogger("torch.onnx")
        loudness = logger.level
        logger.setLevel(logging.ERROR)  # it lists the operators of packages that are not installed
        try:
            with warnings.catch_warnings(), torch.device(CPU):
                warnings.simplefilter("ignore")
                program = torch.onnx.export(
                    host,
                    (example, True),
                    input_names=["x"],
                    output_names=["mean", "std"],
                    dynamic_shapes=({0: torch.export.Dim("q")}, None),
                    dynamo=True,
                    verbose=False,
                )
        finally:
            logger.setLevel(loudness)
        assert program is not None
        with atomic(path) as temporary:
            temporary.write_bytes(program.model_proto.SerializeToString())

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds what a file does, so that it depends on no inner class."""
        return {"version": VERSION, "record": self._record(), "space": self.encoding.space}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > VERSION:
            raise ValueError("this model was pickled by a newer llhd; upgrade llhd")
        FrozenEmulator.__init__(self, state["record"], state["space"])

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        header, arrays = self._record()
        self._put_record((header | {"version": VERSION}, arrays), destination, prefix)

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        header, arrays = self._take_record(state, prefix)
        if "groups" not in header or header["version"] > VERSION:
            raise RuntimeError("this is not the state_dict of a frozen emulator of this release")
        self._restore((header, arrays), self.encoding.space)

    def __repr__(self) -> str:
        report = self.report
        return (
            f"FrozenEmulator({len(self.names)} outputs in "
            f"{' and '.join(sorted(set(report.precision)))}, up to {max(report.cells)} cells and "
            f"{max(report.centres)} centres a query)"
        )


def frozen_state(model: FrozenEmulator) -> FrozenPredictor:
    """The inner interface of a frozen model: all that the rest of llhd may read of it."""
    return model._predictor


@surrogate_of.register
def frozen_surrogate(model: FrozenEmulator) -> EmulatorSurrogate:
    if not model._errors:
        raise ValueError("this frozen model does not know how its errors go; freeze it again")
    own = model._predictor
    shape = ErrorShape(*(model._errors[f"errors.{key}"] for key in ErrorShape._fields))
    moments = lambda unit: own(unit, True, True)
    side = own.transform, own.extrapolation
    return EmulatorSurrogate(model.encoding, model.names, moments, *side, shape, model._caveat)


def freeze(
    fitted: FittedGP, shape: ErrorShape, tolerance: float, seed: int, progress: bool | None
) -> FrozenEmulator:
    """Freeze a model.

    The work runs on the host, so that a seed gives one result on every device.
    """
    device = fitted.y.device
    with torch.device(CPU):
        fitted = fitted if device == CPU else copy.deepcopy(fitted).cpu()
        own, gap, allowed = freezing.freeze(fitted, fitted.rmse, tolerance, seed, progress)
        kernel_of = fitted.predictor.kernel_rows()
        chosen = zip(*(_choices(own.groups[kernel]) for kernel in kernel_of), strict=True)
        report = FreezeReport(tolerance, gap.tolist(), allowed.tolist(), *chosen)  # type: ignore[arg-type]
        header, arrays = _record(own, fitted.names, fitted.encoding, report)
        arrays |= {f"errors.{key}": part for key, part in shape._asdict().items()}
        frozen = FrozenEmulator((header | {"doubt": fitted.caveat}, arrays), fitted.encoding.space)
    missed = gap > freezing.MARGIN * allowed
    if missed.any():
        k = int(missed.byte().argmax())
        warn(
            f"the frozen {fitted.names[k]} differs from the model's by {gap[k]:.2g}, which is more "
            "than the tolerance allows; use the model itself, or raise the tolerance",
            AccuracyWarning,
        )
    return frozen.to(device)


def _record(
    own: FrozenPredictor, names: Sequence[str], encoding: Encoding, report: FreezeReport
) -> Record:
    header, arrays = predictor.describe(own)
    header |= {"names": names, "labels": encoding.labels, "slack": encoding.slack}
    return header | {"report": report._asdict()}, arrays


def _choices(group: OutputGroup) -> tuple[str, int, int]:
    kinds = {str(kernel_sum.weights.dtype).removeprefix("torch.") for kernel_sum in group.sums}
    centres = sum(
        PANEL * float(kernel_sum.blocks[:, 2].double().mean()) for kernel_sum in group.sums
    )
    cells = sum(len(kernel_sum.origin) for kernel_sum in group.sums)
    return kinds.pop() if len(kinds) == 1 else "mixed", cells, round(centres)
