"""What both emulators share: predicting, judging, saving, and behaving as torch modules."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Self, overload

import gpytorch
import numpy as np
import torch
from torch import Tensor

from llhd._checks import Device, as_count, as_device, as_positive
from llhd._containers import as_tensor, is_symbolic
from llhd._memory import chunk_size, require_memory
from llhd.files.archive import decode_header, encode_header, parsing, read_archive, write_archive
from llhd.files.atomic import PathLike
from llhd.gp import calibration
from llhd.gp.calibration import Accuracy, LeaveOneOut
from llhd.gp.encoding import Encoding
from llhd.gp.layer import Layer, Moments
from llhd.gp.sensitivity import Sensitivity, analyse
from llhd.gp.transforms import OutputTransform

FORMAT, VERSION = "llhd model", 3
#: A header of plain values, and named tensors: what a file or a ``state_dict`` holds.
Record = tuple[dict[str, Any], dict[str, Tensor]]
#: The roughest runs that are all looked at, and how much leaving one out overstates its error.
EXTREMES, HOLE = 2000, 1.5
#: By how much a std that holds 96% of the errors usually exceeds their root mean square.
CAUTION = 1.5


class NotFittedError(RuntimeError, ValueError):
    pass


class LocalModel(NamedTuple):
    """The dense GP that predicts one query, on points scaled to the unit cube.

    Its runs are ``rows``, its constant mean is ``mean``, and its covariance is
    ``variance · (kernel / kernel(0) + nugget · I)``.
    """

    rows: Tensor
    kernel: gpytorch.kernels.Kernel
    mean: float
    variance: float
    nugget: float


class Model(gpytorch.Module, ABC):
    """Inputs are encoded, layers predict a standardised output, and a transform maps it back."""

    #: The classes that a file can name.
    kinds: ClassVar[dict[str, type[Model]]] = {}
    encoding: Encoding
    transform: OutputTransform
    layer: Layer

    def __init__(self, nugget: float | None, seed: int, device: Device) -> None:
        super().__init__()
        # GPyTorch's hook refers back to the module, which would keep its factors alive after use.
        self._load_state_dict_pre_hooks.clear()
        self.device, self.seed = as_device(device), as_count(seed, "seed", 0)
        self.nugget = None if nugget is None else as_positive(nugget, "nugget")
        self.names: tuple[str, ...] = ()
        self.y: Tensor | None
        self.register_buffer("y", None, persistent=False)
        #: Lists with an entry per output, as ``Accuracy`` names them.
        self._accuracy: dict[str, list[float]] | None = None
        #: Why the errors at new points may be larger than the runs show.
        self._doubt: str | None = None

    @abstractmethod
    def _moments(self, unit: Tensor, *, std: bool, noise: bool, blend: bool) -> Moments:
        """On the standardised scale."""

    @abstractmethod
    def _left_out(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Standardised means and stds ``(K, r)`` at runs, each without its own output."""

    @abstractmethod
    def _record(self) -> Record: ...

    @abstractmethod
    def _restore(self, header: dict[str, Any], arrays: dict[str, Tensor], kernel: Any) -> None:
        """Become the fitted model of a record whose tensors are on this model's device."""

    @classmethod
    @abstractmethod
    def _blank(cls, header: dict[str, Any], device: Device) -> Model:
        """An unfitted model for a record."""

    def _columns(self) -> Tensor:
        """The outputs ``(K, runs)``."""
        if self.y is None:
            raise NotFittedError("the emulator is not fitted; call fit first")
        return self.y.view(len(self.y), -1).T

    def _shaped(self, values: Tensor) -> Tensor:
        """From outputs first to outputs last, with no such axis for a single output."""
        return values[0] if len(values) == 1 else values.movedim(0, -1).contiguous()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """``to`` and its kin move the model. It stays in float64, which the factors need."""
        self.device = as_device(fn(torch.zeros(1, dtype=torch.float64, device=self.device)).device)
        with torch.inference_mode(False):
            return super()._apply(lambda tensor: tensor.to(self.device), recurse)

    @overload
    def predict(self, x: Any, return_std: Literal[False] = ..., **options: bool) -> Tensor: ...
    @overload
    def predict(
        self, x: Any, return_std: Literal[True], **options: bool
    ) -> tuple[Tensor, Tensor]: ...
    @overload
    def predict(self, x: Any, return_std: bool, **options: bool) -> Any: ...

    def predict(  # type: ignore[misc]
        self,
        x: Any,
        return_std: bool = False,
        *,
        noise: bool = True,
        blend: bool = False,
        compiled: bool = False,
    ) -> Tensor | tuple[Tensor, Tensor]:
        """The mean at points ``(q, d)``, or with ``return_std`` the mean and standard deviation.

        Both are differentiable in ``x``. Named columns are matched by name.

        Args:
            noise: predict a new run, with the simulator's noise in the standard deviation. On a
                transformed output that is a median. False predicts the mean response.
            blend: hand over smoothly between windows, so that the mean and its gradient are
                continuous. It costs about three times as much.
            compiled: has no effect; large jobs always take the fused kernels.
        """
        exporting = getattr(torch.compiler, "is_exporting", bool)()
        if torch.compiler.is_compiling() and not exporting:
            return torch.compiler.disable(self.predict)(x, return_std, noise=noise, blend=blend)
        if exporting or torch.jit.is_tracing() or (isinstance(x, Tensor) and is_symbolic(x)):
            raise RuntimeError(
                "an emulator cannot be traced, exported or vmapped, because the queries' values "
                "choose its windows; call predict on the whole batch, and store it with save()"
            )
        outputs, points = len(self._columns()), self.encoding.read(x, "x")
        width = (len(self.layer.y) * len(self.encoding.inputs) + 4 * outputs) * (4 if blend else 1)
        step = chunk_size(self.device, width, 2**23)
        if return_std and self.layer.has_factors:  # the additive term's features suit the cache
            features = len(self.layer.covariance) * self.layer.covariance.width
            step = min(step, chunk_size(self.device, features, 2**21))
        tracked = torch.is_grad_enabled() and points.requires_grad
        # Windows solved in inference mode could not serve a later gradient.
        with torch.inference_mode(False), torch.set_grad_enabled(tracked):
            outside = self.encoding.count_outside(points.detach())
            options = {"std": return_std, "noise": noise, "blend": blend, "far": bool(outside)}
            parts = (
                self._predict(part, **options)[: 1 + return_std] for part in points.split(step)
            )
            if tracked or len(points) <= step:
                results = [self._shaped(torch.cat(own, 1)) for own in zip(*parts, strict=True)]
            else:
                results = self._gathered(parts, len(points), 1 + return_std)
        if outside:
            warnings.warn(
                f"{outside} of {len(points)} queries lie outside the plan's bounds; "
                "those predictions are extrapolations",
                stacklevel=2,
            )
        return (results[0], results[1]) if return_std else results[0]

    def _gathered(
        self, parts: Iterable[Sequence[Tensor]], queries: int, count: int
    ) -> list[Tensor]:
        """Chunks ``(K, q)`` of ``count`` results, each put in its place as soon as it is made."""
        like = self._columns()
        require_memory(
            8 * count * queries * len(like),
            f"a prediction of {len(like):,} outputs at {queries:,} points",
            "predict them in parts",
            self.device,
        )
        results = [like.new_empty(queries, len(like)) for _ in range(count)]
        done = 0
        for part in parts:
            for result, values in zip(results, part, strict=True):
                result[done : done + values.shape[1]] = values.T
            done += part[0].shape[1]
        return [result.squeeze(1) for result in results]

    def _predict(self, points: Tensor, *, far: bool = False, **options: bool) -> tuple[Any, Any]:
        """The mean and std ``(K, q)`` in the user's units."""
        if not len(points):
            return (points.new_empty(len(self.names), 0),) * 2
        unit = self.encoding(points)
        if far:  # far beyond any length scale, and safe to square
            unit = unit.clamp(-1e4, 1e4)
        inverse = self.transform.inverse if options["noise"] else self.transform.mean_response
        return inverse(*self._moments(unit, **options))

    def forward(self, x: Any, **options: bool) -> torch.distributions.Normal:
        """The marginal normal law at each point. ``options`` are those of ``predict``."""
        mean, std = self.predict(x, True, **options)
        return torch.distributions.Normal(mean, std, validate_args=False)

    def accuracy(self) -> Accuracy:
        """The RMSE and the coverage of the 95% interval to expect at new points."""
        like = self._columns()
        assert self._accuracy is not None
        return Accuracy(
            *(self._shaped(like.new_tensor(self._accuracy[k])) for k in Accuracy._fields)
        )

    @torch.inference_mode(False)
    @torch.no_grad()
    def sensitivity(self, n: int | None = None, *, seed: int = 0) -> Sensitivity:
        """Sobol indices and main effects, under the inputs' own distributions.

        It takes (d + 2)·n predictions, by default with n = 2¹⁵, or 2¹⁷ for a small emulator. The
        intervals hold as far as ``accuracy().rmse`` does.
        """
        return analyse(self, n, seed)

    def _warn_if_doubtful(self, stacklevel: int = 4) -> None:
        if self._doubt:
            warnings.warn(self._doubt, stacklevel=stacklevel)

    def _errors(self, rows: Tensor, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        """From standardised predictions at runs to errors and stds in the user's units."""
        predicted, spread = self.transform.inverse(mean, std)
        assert spread is not None
        errors = self._columns()[:, rows] - predicted
        return errors, spread.where(~errors.isnan(), torch.nan)

    def _judge(
        self,
        rows: Tensor,
        errors: Tensor,
        std: Tensor,
        rng: np.random.Generator,
        count: int,
        typical: bool = True,
    ) -> None:
        """Note the accuracy, given held-out errors and their calibrated stds.

        Unless those runs are ``typical`` of new points, they cannot show that the std is too large.
        """
        #: For a plot just after the fit. It is not saved.
        self.held_out = rows, errors
        points = self.encoding.uniform(count, rng)
        elsewhere = self._predict(points, std=True, noise=True, blend=False)[1]
        rmse = calibration.expected_rmse(errors, std, elsewhere)
        if not typical:
            rmse = rmse.maximum(calibration.rms(elsewhere) / CAUTION)
        self._accuracy = {
            "rmse": rmse.tolist(),
            "coverage": calibration.coverage(errors, std).nan_to_num(0.0).tolist(),
        }

    def _count_extremes(self, unit: Tensor) -> None:
        """Raise the RMSE to what the roughest runs alone add, given all runs' points.

        Among very many runs, a sample misses the few peaks that make nearly all of the error.
        """
        roughness = self.layer.roughness(unit) if len(unit) > 3 * EXTREMES else None
        if roughness is None or self._accuracy is None:
            return
        z = self.transform(self._columns())
        slope = self.transform.inverse(z, torch.ones_like(z))[1]
        assert slope is not None
        size = (slope * roughness.sqrt()).where(~z.isnan(), 0.0)
        rows = size.topk(max(50, EXTREMES // len(size)), dim=1).indices.unique()
        errors = self._errors(rows, *self._left_out(rows))[0].nan_to_num(0.0)
        least = calibration.rms(errors) * (len(rows) / (~z.isnan()).sum(1)).sqrt() / HOLE
        self._accuracy["rmse"] = least.maximum(least.new_tensor(self._accuracy["rmse"])).tolist()

    @torch.inference_mode(False)
    @torch.no_grad()
    def loo(self, rows: Any = None) -> LeaveOneOut:
        """Leave-one-out errors in closed form, for all runs or for ``rows``.

        The hyperparameters and each window's mean stay as fitted. For the error at new points,
        ask ``accuracy``.
        """
        runs = self._columns().shape[1]
        chosen = torch.arange(runs, device=self.device)
        if rows is not None:
            given = as_tensor(rows, "rows", self.device)
            mask = (
                rows.numpy(force=True) if torch.is_tensor(rows) else np.asarray(rows)
            ).dtype == bool
            given = chosen[given.bool()].double() if mask and given.shape == (runs,) else given
            whole = (given == given.round().clamp(0, runs - 1)).all()
            if given.ndim != 1 or not len(given) or not whole:
                raise ValueError(f"rows must list whole numbers from 0 to {runs - 1}, or be a mask")
            chosen = given.long()
        errors, std = self._errors(chosen, *self._left_out(chosen))
        parts = errors, std, calibration.rms(errors), calibration.coverage(errors, std)
        return LeaveOneOut(*map(self._shaped, parts))

    def _one_point(self, point: Any) -> Tensor:
        self._columns()
        unit = self.encoding(self.encoding.read(point, "point"))
        if len(unit) != 1:
            raise ValueError(f"give one point, not {len(unit)}")
        return unit

    def save(self, path: PathLike) -> None:
        """Write the runs, the hyperparameters and the calibration. No code is stored."""
        self._columns()
        header, arrays = self._record()
        if "unsaved" in header:
            raise ValueError(header["unsaved"])
        write_archive(path, FORMAT, VERSION, header, arrays)

    @classmethod
    def load(
        cls, path: PathLike, *, kernel: gpytorch.kernels.Kernel | None = None, device: Device = None
    ) -> Any:
        """Read a saved ``Emulator`` or ``WindowGP``, whichever the file holds.

        For a kernel class of your own, pass one like it as ``kernel``.
        """
        header, arrays = read_archive(path, FORMAT, VERSION)
        where = as_device(device)
        with parsing(path):
            kind = cls.kinds[header.get("class", "WindowGP")]
            unnamed = any(output.get("kernel", "") is None for output in header["outputs"])
        if unnamed and kernel is None:
            raise ValueError(f"{path} was fitted with a custom kernel; pass one like it as kernel=")
        with parsing(path), torch.inference_mode(False), torch.no_grad():
            model = (cls if issubclass(cls, kind) else kind)._blank(header, where)
            model._restore(header, {name: v.to(where) for name, v in arrays.items()}, kernel)
        return model

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """What a file would hold, so that no part of a fit can be loaded without the rest."""
        if self.y is not None:
            header, arrays = self._record()
            destination[f"{prefix}header"] = encode_header(header)
            destination.update({f"{prefix}fit.{name}": v for name, v in arrays.items()})

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        own = [key for key in state if key.startswith(f"{prefix}fit.")]
        arrays = {key.removeprefix(f"{prefix}fit."): state.pop(key) for key in own}
        header = decode_header(state.pop(f"{prefix}header")) if f"{prefix}header" in state else {}
        if header and isinstance(self, self.kinds[header["class"]]):
            with torch.inference_mode(False), torch.no_grad():
                arrays = {name: value.to(self.device).clone() for name, value in arrays.items()}
                self._restore(header, arrays, self._template(state, prefix))
        elif header or self.y is not None and any(key.startswith(prefix) for key in state):
            raise RuntimeError(
                f"this is not the state_dict of a fitted {type(self).__name__}, and a part of a "
                "fit would corrupt it; use save() and load(), or the whole state_dict"
            )
        super()._load_from_state_dict(state, prefix, *rest)

    def _template(self, state: Any, prefix: str) -> Any:
        """A kernel like the one that a ``state_dict`` was fitted with, if it needs one."""
        return None
