"""The frozen emulator, as users meet it."""

from __future__ import annotations

import copy
import importlib.util
import json
import logging
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from llhd._common.checks import CPU, Device, as_device
from llhd._common.containers import Table, as_rows, is_captured, is_symbolic, with_flat_batch
from llhd._device.budget import chunk_size
from llhd._device.streaming import streamed
from llhd._ops.window_sum.cache import PANEL
from llhd._statistics.surrogate import surrogate_of
from llhd._storage.archive import parsing, read_archive, write_archive
from llhd._storage.atomic import PathLike, atomic
from llhd._storage.plans import describe_space, rebuild_space
from llhd.gp.data.encoding import Encoding
from llhd.gp.frozen import freezing, predictor
from llhd.gp.frozen.allowance import Allowance
from llhd.gp.frozen.predictor import FrozenPredictor, OutputGroup
from llhd.gp.predictors.fitted import FittedGP, Request
from llhd.gp.predictors.results import (
    gathered,
    reach_of,
    unflattened,
    warn_of_outside,
    warn_of_unlike,
)
from llhd.gp.predictors.storage import Record
from llhd.gp.predictors.surrogate import EmulatorSurrogate, ErrorShape, Understatement
from llhd.gp.stored_module import StoredModule
from llhd.space import Space
from llhd.warnings import AccuracyWarning, warn

FORMAT = "llhd frozen model"
VERSION = 2
#: The most queries of a call that are checked against the runs' region.
CHECKED_QUERIES = 128


class _Choices(NamedTuple):
    tolerance: float
    gap: tuple[float, ...]
    allowed: tuple[float, ...]
    precision: tuple[str, ...]
    cells: tuple[int, ...]
    centres: tuple[int, ...]


class FreezeReport(_Choices):
    """What ``freeze`` chose and measured. Each entry but the first is a tuple by output.

    Attributes:
        tolerance: as it was given.
        gap: the root mean square difference from the model's mean on new points.
        allowed: the largest gap that the tolerance allows.
        precision: ``"float32"``, ``"float64"``, or ``"mixed"`` for a trend and windows that differ.
        cells: their number.
        centres: the mean number that a query is compared with.
        looser: pairs of a larger ``error`` and the centres that it would about need, as the cells
            that were tried have shown. The time of a query falls nearly with its centres.
    """

    looser: tuple[tuple[tuple[float, int], ...], ...] = ()


class FrozenEmulator(StoredModule):
    """An emulator for prediction alone, as ``freeze`` and ``load`` make it.

    It is differentiable, and passes through ``torch.func``, ``torch.compile``, a CUDA graph,
    ``torch.export``, ``torch.jit.trace`` and ONNX. There it cannot raise an error for a value, so a
    row that is not finite or has an unknown category gives NaN.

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
        looser = header.get("looser", [()] * len(self.names))
        self.report.looser = tuple(tuple(map(tuple, pairs)) for pairs in looser)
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
            x: points ``(q, d)`` or ``(…, d)``, or columns by name. In a tensor, which an exported
                model needs, a text category is its place in the list.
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
        x, leading = with_flat_batch(x)
        is_unseen = isinstance(x, Tensor) and (is_symbolic(x) or is_captured(x))
        answer = self._unchecked if is_unseen else self._in_chunks
        return unflattened(answer(x, std, request), leading)

    def _unchecked(self, x: Tensor, std: bool, request: Request) -> list[Tensor]:
        """The answers without a branch on any value."""
        points = self._category_numbers(as_rows(x.double(), self.encoding.space.d, "x"))
        unit = self.encoding.scaled(points)
        is_usable = (torch.cat([points, unit], 1).abs() < torch.inf).all(1)
        found = self._predict(unit.where(is_usable[:, None], 0.5), std, request)
        found = [part.where(is_usable, torch.nan) for part in found]
        return [part[0] if len(self.names) == 1 else part.T for part in found]

    def _in_chunks(self, x: Table, std: bool, request: Request) -> list[Tensor]:
        points = self._read(x)
        entries = len(self.encoding.inputs) + 8 * len(self.names)
        step = chunk_size(self.device, entries, 2**19)
        chunks = streamed(points, step, self.device)
        parts = (self._predict(self.encoding.scaled(chunk), std, request) for chunk in chunks)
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
        """Each category's place in its list, or NaN for one that is unknown."""
        if not self.encoding.choices:
            return x
        columns = list(x.unbind(1))
        for k, axis in self.encoding.choices.items():
            number = torch.full_like(columns[k], torch.nan)
            for place, value in enumerate(axis.values if axis.numeric else range(len(axis.values))):
                number = number.masked_fill((columns[k] - value).abs() <= 2e-7 * abs(value), place)
            columns[k] = number
        return torch.stack(columns, 1)

    def _predict(self, unit: Tensor, std: bool, request: Request) -> list[Tensor]:
        """The mean, and any std, each ``(K, q)`` in the user's units."""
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

        It runs without llhd. It gives no warning, and copies a cell's centres for each row, so send
        it some thousands of rows at a time. Its metadata has the ``inputs``, the ``outputs`` and
        each input's ``categories``, as JSON.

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
        graph, names = program.model_proto, self.encoding.space.names
        categories = {names[k]: axis.values for k, axis in self.encoding.choices.items()}
        for key, value in (("inputs", names), ("outputs", self.names), ("categories", categories)):
            graph.metadata_props.add(key=key, value=json.dumps(value))
        with atomic(path) as temporary:
            temporary.write_bytes(graph.SerializeToString())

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
    moments = lambda unit, std: own(unit, std, True)
    side = own.transform, own.noise, own.extrapolation
    strata = [model._errors.get(f"errors.{key}") for key in Understatement._fields]
    known = None if strata[0] is None else Understatement._make(strata)
    errors = shape, model._caveat, lambda: known
    return EmulatorSurrogate(model.encoding, model.names, moments, *side, *errors)


def freeze(
    fitted: FittedGP,
    errors: dict[str, Tensor],
    allowance: Allowance,
    seed: int,
    progress: bool | None,
) -> FrozenEmulator:
    own, gap, allowed, looser = freezing.freeze(fitted, fitted.rmse, allowance, seed, progress)
    kernel_of = fitted.predictor.kernel_rows()
    choices = [_choices(group) for group in own.groups]
    chosen = zip(*(choices[kernel] for kernel in kernel_of), strict=True)
    report = FreezeReport(allowance.tolerance, gap.tolist(), allowed.tolist(), *chosen)  # type: ignore[arg-type]
    report.looser = looser
    header, arrays = _record(own, fitted.names, fitted.encoding, report)
    arrays |= {f"errors.{key}": part for key, part in errors.items()}
    frozen = FrozenEmulator((header | {"doubt": fitted.caveat}, arrays), fitted.encoding.space)
    missed = gap > allowed.where(allowance.error.isfinite(), freezing.MARGIN * allowed)
    if missed.any():
        k = int(missed.byte().argmax())
        warn(
            f"the frozen {fitted.names[k]} differs from the model's by {gap[k]:.2g}, which is more "
            "than is allowed; use the model itself, or raise the tolerance or the error",
            AccuracyWarning,
        )
    return frozen


def _record(
    own: FrozenPredictor, names: Sequence[str], encoding: Encoding, report: FreezeReport
) -> Record:
    header, arrays = predictor.describe(own)
    header |= {"names": names, "labels": encoding.labels, "slack": encoding.slack}
    return header | {"report": report._asdict(), "looser": report.looser}, arrays


def _choices(group: OutputGroup) -> tuple[str, int, int]:
    kinds = {str(kernel_sum.weights.dtype).removeprefix("torch.") for kernel_sum in group.sums}
    centres = sum(
        PANEL * float(kernel_sum.blocks[:, 2].double().mean()) for kernel_sum in group.sums
    )
    cells = sum(len(kernel_sum.origin) for kernel_sum in group.sums)
    return kinds.pop() if len(kinds) == 1 else "mixed", cells, round(centres)
