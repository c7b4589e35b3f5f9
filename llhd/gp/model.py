"""The public emulator."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gpytorch
import torch
from torch import Tensor

from llhd._checks import Device, as_count, as_device, as_positive, as_rng, choose
from llhd._containers import as_points, as_tensor
from llhd._memory import chunk_size, require_memory
from llhd.designs import LatticeDesign, RepeatedDesign
from llhd.files.archive import parsing, read_archive, write_archive
from llhd.files.atomic import PathLike
from llhd.files.plans import describe_plan, rebuild_plan
from llhd.gp import storage
from llhd.gp.fitting import fit_output, widened
from llhd.gp.kernels import FAMILIES, adopt
from llhd.gp.output import Output, Scales
from llhd.gp.windows import GridWindows, OneWindow, PaperWindows, Windows, default_overlap
from llhd.space import Choice, outside_unit

FORMAT, VERSION = "llhd model", 1
MAX_WINDOW = 10_000
#: Bytes for the stored weights of all outputs. Beyond it, windows are solved when needed.
MEMORY = 2**30


class NotFittedError(RuntimeError, ValueError):
    pass


class LeaveOneOut(NamedTuple):
    """Each run's output less its prediction from the other runs, and that prediction's std.

    Both are NaN for a failed run. ``rmse`` and ``coverage``, the share inside the 95% interval,
    are over the rest.
    """

    errors: Tensor
    std: Tensor
    rmse: Tensor
    coverage: Tensor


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


class WindowGP(gpytorch.Module):
    """Predicts each query from the window of the plan's runs around it.

    Args:
        plan: a ``RepeatedDesign``, or a ``LatticeDesign`` of up to 10,000 runs as one window.
        kernel: ``"rbf"``, ``"matern52"``, ``"matern32"``, ``"matern12"`` or a stationary
            GPyTorch kernel, which is copied and sees the inputs scaled to the unit cube. By
            default each output takes the family with the lowest expected error.
        nugget: the noise variance as a share of the process variance. By default it is fitted.
        method: ``"cover"`` keeps every query inside its window. ``"paper"`` is the paper's
            emulator, which extrapolates near the faces and is meant for comparisons.
        seed: chooses the windows that the hyperparameters are fitted on.

    After ``fit``, ``kernels`` holds one fitted kernel per output and ``y`` the outputs. Both
    are for reading: to change a kernel, fit again with ``optimize=False``.
    """

    def __init__(
        self,
        plan: RepeatedDesign | LatticeDesign,
        kernel: gpytorch.kernels.Kernel | str | None = None,
        *,
        nugget: float | None = None,
        method: str = "cover",
        seed: int = 0,
        device: Device = None,
    ) -> None:
        super().__init__()
        # GPyTorch's hook refers back to the module, which would keep its caches alive after use.
        self._load_state_dict_pre_hooks.clear()
        if not isinstance(plan, (RepeatedDesign, LatticeDesign)):
            raise TypeError(
                f"plan must come from llhd.repeated_design, not be {type(plan).__name__}"
            )
        for name, axis in zip(plan.space.names, plan.space.axes, strict=True):
            if isinstance(axis, Choice):
                raise ValueError(f"input {name!r} is a category; emulate each category by itself")
        self.plan, self.device = plan, as_device(device)
        self.method = choose(method, ("cover", "paper"), "method")
        m = plan.window if isinstance(plan, RepeatedDesign) else plan.n
        if m > MAX_WINDOW:
            raise ValueError(
                f"a window of {m:,} runs is beyond the limit of {MAX_WINDOW:,}; "
                "use a repeated design with a smaller window"
            )
        if self.method == "paper" and not isinstance(plan, RepeatedDesign):
            raise ValueError("method='paper' needs a repeated design")
        require_memory(40 * len(plan), f"a fit to {len(plan):,} runs", "use fewer", self.device)
        if isinstance(kernel, str):
            kernel = choose(kernel, FAMILIES, "kernel")
        elif kernel is not None:
            kernel = adopt(kernel, plan.d, self.device)
        self.start_kernel = kernel
        self.nugget = None if nugget is None else as_positive(nugget, "nugget")
        self.seed = as_count(seed, "seed", 0)
        self.overlap = default_overlap(plan) if isinstance(plan, RepeatedDesign) else 2
        self.kernels = torch.nn.ModuleList()
        self.names: tuple[str, ...] = ()
        self.y: Tensor | None = None
        self._scales: list[Scales] = []
        self._outputs: list[Output] = []

    def _make_windows(self) -> Windows:
        if isinstance(self.plan, LatticeDesign):
            return OneWindow(self.plan, self.device)
        if self.method == "paper":
            return PaperWindows(self.plan, self.device)
        return GridWindows(self.plan, self.device, self.overlap)

    def _fitted(self) -> list[Output]:
        if self.y is None:
            raise NotFittedError("the emulator is not fitted; call fit(y) first")
        if not self._outputs:
            with torch.inference_mode(False):
                windows, memory = self._make_windows(), MEMORY // len(self.kernels)
                columns = self.y.view(len(self.y), -1).T
                parts = zip(self.kernels, self._scales, columns, strict=True)
                self._outputs = [Output(windows, *part, memory) for part in parts]
        return self._outputs

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> WindowGP:
        """``to`` and its kin move the model. It stays in float64, which the factors need."""
        self.device = as_device(fn(torch.zeros(1, dtype=torch.float64, device=self.device)).device)
        self.y, self._outputs = None if self.y is None else self.y.to(self.device), []
        return super()._apply(lambda tensor: tensor.to(self.device), recurse)

    def _shaped(self, columns: Tensor) -> Tensor:
        return columns[:, 0] if columns.shape[1] == 1 else columns

    @torch.inference_mode(False)
    def fit(self, y: Any, *, names: Sequence[str] | None = None, optimize: bool = True) -> WindowGP:
        """Fit to outputs ``(runs,)`` or ``(runs, k)``, in the order of ``plan.points()``.

        NaN marks a failed run, which is left out. ``names`` label the outputs in files.
        ``optimize=False`` keeps the kernel's parameters as given.
        """
        y, runs = as_tensor(y, "y", self.device).detach(), len(self.plan)
        if y.ndim not in (1, 2) or len(y) != runs or not y.numel():
            raise ValueError(
                f"y has shape {tuple(y.shape)} and the plan has {runs} runs; give ({runs},) or "
                f"({runs}, k) in the order of plan.points(), with NaN for failed runs"
            )
        y = y.reshape(runs, -1).clone(memory_format=torch.contiguous_format)
        k = y.shape[1]
        names = (["y"] if k == 1 else [f"y{j + 1}" for j in range(k)]) if names is None else names
        if isinstance(names, str) or len(set(map(str, names))) != k or len(names) != k:
            raise ValueError(f"names must be a list of {k} distinct strings, not {names!r}")
        for row, column in y.isinf().nonzero()[:1].tolist():
            raise ValueError(
                f"{names[column]} is infinite in row {row}; mark a failed run with NaN"
            )
        failed = y.isnan()
        for (column,) in failed.all(0).nonzero().tolist():
            raise ValueError(f"{names[column]} has no usable run: every value is NaN")
        if not optimize and not isinstance(self.start_kernel, gpytorch.kernels.Kernel):
            raise ValueError("optimize=False needs a GPyTorch kernel that holds the length scales")
        if failed.any():
            count = int(failed.any(1).sum())
            message = f"{count} of {runs} runs failed (NaN) and are left out"
            if (~failed).sum(0).min() == 1:
                message += "; one run cannot tell an uncertainty, so its std of 0 means nothing"
            warnings.warn(message, stacklevel=3)

        windows = self._make_windows()
        options = self.start_kernel, self.nugget, optimize
        with torch.no_grad():
            fits = [
                fit_output(windows, column, self.plan.unit_rows, *options, as_rng(self.seed))
                for column in y.T
            ]
            self.kernels = torch.nn.ModuleList(kernel for kernel, _ in fits)
            self._scales, self._outputs = [scales for _, scales in fits], []
            self.y, self.names = self._shaped(y), tuple(map(str, names))
            for k, output in enumerate(self._fitted()):
                output.prepare()
                self._scales[k] = output.scales = widened(output, as_rng(self.seed))
        return self

    def predict(
        self,
        x: Any,
        return_std: bool = False,
        *,
        noise: bool = True,
        blend: bool = False,
        compiled: bool = False,
    ) -> Any:
        """The mean at points ``(q, d)``, or with ``return_std`` the mean and standard deviation.

        Both are differentiable in ``x``.

        Args:
            noise: count the nugget in the standard deviation, as for a new run.
            blend: hand over smoothly between windows, so that the mean and its gradient are
                continuous. It costs about three times as much.
            compiled: compute means with ``torch.compile``, which needs a C++ compiler.
        """
        outputs = self._fitted()
        x = as_points(x, self.plan.space.names, "x", self.device)
        step = chunk_size(self.device, (self.plan.d + 4) * (4 if blend else 1), 2**23)
        outside = 0
        tracked = torch.is_grad_enabled() and x.requires_grad
        # Factors cached in inference mode could not serve a later gradient.
        with torch.inference_mode(False), torch.set_grad_enabled(tracked):
            results = x.new_empty(1 + return_std, len(x), len(outputs))
            for at in range(0, len(x), step):
                unit = self.plan.space.to_unit(x[at : at + step])
                if outside_unit(torch.stack(unit.detach().aminmax())).any():
                    outside += int(outside_unit(unit).any(1).sum())
                    unit = unit.clamp(-1e4, 1e4)  # far beyond any length scale, and safe to square
                options = return_std, noise, compiled
                results[:, at : at + step] = self._predict(unit, blend, *options)
        if outside:
            warnings.warn(
                f"{outside} of {len(x)} queries lie outside the plan's bounds; "
                "those predictions are extrapolations",
                stacklevel=2,
            )
        shaped = tuple(self._shaped(part) for part in results)
        return shaped if return_std else shaped[0]

    def _predict(self, unit: Tensor, blend: bool, return_std: bool, *options: bool) -> Tensor:
        windows = self._outputs[0].windows
        if blend:
            index, corners, weights = windows.blend(unit)
        else:
            corners = windows.locate(unit.detach())
        group = windows.group(corners)
        index = index[group.order] if blend else group.order
        centres = windows.centres(group.corners)
        queries = unit[index] - centres.repeat_interleave(group.counts, 0, output_size=len(index))
        total = unit.new_zeros(1 + return_std, len(self._outputs), len(unit))
        for k, output in enumerate(self._outputs):
            for j, values in enumerate(output.predict(queries, group, return_std, *options)):
                if values is not None:
                    total[j, k].index_add_(
                        0, index, values * weights[group.order] if blend else values
                    )
        return total.mT

    def forward(self, x: Any, **options: bool) -> torch.distributions.Normal:
        """The marginal normal law at each point. ``options`` are those of ``predict``."""
        mean, std = self.predict(x, True, **options)
        return torch.distributions.Normal(mean, std, validate_args=False)

    @torch.inference_mode(False)
    @torch.no_grad()
    def loo(self, rows: Any = None) -> LeaveOneOut:
        """Leave-one-out errors in closed form, for all runs or for ``rows``.

        The hyperparameters and each window's mean stay as fitted. Leaving a run out opens a
        hole, so these errors tend to be larger than those at new points.
        """
        outputs, runs = self._fitted(), len(self.plan)
        if self.method == "paper":
            raise ValueError("the paper's windows leave out some runs; use the default method")
        rows = torch.arange(runs, device=self.device) if rows is None else rows
        rows = as_tensor(rows, "rows", self.device)
        if rows.ndim != 1 or not len(rows) or not (rows == rows.round().clamp(0, runs - 1)).all():
            raise ValueError(f"rows must list whole numbers from 0 to {runs - 1}")
        rows, windows = rows.long(), outputs[0].windows
        group = windows.group(windows.locate(self.plan.unit_rows(rows)))
        results = torch.empty(2, len(rows), len(outputs), dtype=torch.float64, device=self.device)
        for k, output in enumerate(outputs):
            results[:, group.order, k] = torch.stack(output.leave_one_out(rows[group.order], group))
            results[:, output.y[rows].isnan(), k] = torch.nan
        errors, std = (self._shaped(part) for part in results)
        inside = (errors.abs() <= 1.96 * std).double().where(~errors.isnan(), torch.nan)
        return LeaveOneOut(errors, std, errors.square().nanmean(0).sqrt(), inside.nanmean(0))

    @torch.inference_mode(False)
    @torch.no_grad()
    def local_model(self, point: Any, output: int = 0) -> LocalModel:
        """The window and the numbers that predict one point."""
        model = self._fitted()[output]
        unit = self.plan.space.to_unit(
            as_points(point, self.plan.space.names, "point", self.device)
        )
        if len(unit) != 1:
            raise ValueError(f"give one point, not {len(unit)}")
        corner = model.windows.locate(unit)
        local, rows = model.solve(model.factor(corner), corner), model.windows.rows(corner)[0]
        centre, spread, nugget, _, _ = model.scales
        mean = centre + spread * float(local.mean)
        variance = spread**2 * float(model.variance(local, torch.zeros_like(rows[:1])))
        return LocalModel(rows[~model.y[rows].isnan()], model.kernel, mean, variance, nugget)

    def save(self, path: PathLike) -> None:
        """Write the plan, the outputs and the hyperparameters. No code is stored."""
        self._fitted()
        assert self.y is not None
        arrays, outputs = {"y": self.y}, []
        for k, (name, kernel) in enumerate(zip(self.names, self.kernels, strict=True)):
            record = storage.describe_kernel(kernel, self.plan.d)
            outputs.append({"name": name, "kernel": record, "scales": self._scales[k]._asdict()})
            arrays |= {f"kernel{k}.{key}": v for key, v in storage.kernel_state(kernel).items()}
            arrays[f"probe{k}"] = storage.probe(kernel, self.plan.d)
        header = {
            "plan": describe_plan(self.plan),
            "options": {"method": self.method, "nugget": self.nugget, "seed": self.seed},
            "family": "custom"
            if isinstance(self.start_kernel, torch.nn.Module)
            else self.start_kernel,
            "overlap": self.overlap,
            "outputs": outputs,
        }
        write_archive(path, FORMAT, VERSION, header, arrays)

    @classmethod
    def load(
        cls, path: PathLike, *, kernel: gpytorch.kernels.Kernel | None = None, device: Device = None
    ) -> WindowGP:
        """Read a saved emulator. For a kernel class of your own, pass one like it as ``kernel``."""
        header, arrays = read_archive(path, FORMAT, VERSION)
        with parsing(path):
            records = [output["kernel"] for output in header["outputs"]]
        if None in records and kernel is None:
            raise ValueError(f"{path} was fitted with a custom kernel; pass one like it as kernel=")
        with parsing(path):
            plan, kernels = rebuild_plan(header["plan"]), []
            for k, record in enumerate(records):
                prefix = f"kernel{k}."
                state = {
                    n.removeprefix(prefix): v for n, v in arrays.items() if n.startswith(prefix)
                }
                built = storage.build_kernel(record) if kernel is None else copy.deepcopy(kernel)
                kernels.append(storage.restore(built, state))
                if not torch.allclose(
                    storage.probe(kernels[k], plan.d), arrays[f"probe{k}"], 0, 1e-9
                ):
                    raise ValueError("its kernel is not the one it was fitted with")
            start = kernels[0] if header["family"] == "custom" else header["family"]
            model = cls(plan, start, **header["options"])
            model.overlap = as_count(header["overlap"], "overlap", 2)
            model.kernels, model.y = torch.nn.ModuleList(kernels), arrays["y"]
            model.names = tuple(output["name"] for output in header["outputs"])
            model._scales = [Scales(**output["scales"]) for output in header["outputs"]]
            if model.y.numel() != len(plan) * len(kernels):
                raise ValueError("its outputs do not match its plan")
        return model.to(as_device(device))
