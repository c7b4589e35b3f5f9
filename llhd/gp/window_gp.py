"""The paper's emulator: an exact Gaussian process on the window around each query."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from torch import Tensor

from llhd._common.checks import Device, as_count, as_rng, choose
from llhd._common.containers import Table
from llhd._device.budget import require_memory
from llhd._ops.dispatch import without_numba
from llhd._ops.families import BY_SMOOTHNESS
from llhd._storage.plans import describe_plan, rebuild_plan
from llhd.designs import LatticeDesign, RepeatedDesign
from llhd.designs.auto import AutoDesign, CheckedDesign
from llhd.gp.analysis import window_laws
from llhd.gp.analysis.error_shape import stored_errors
from llhd.gp.base import LocalModel, Model, fitted_state
from llhd.gp.data.encoding import Encoding
from llhd.gp.data.outputs import read_outputs
from llhd.gp.data.transforms import OutputTransform, Scaling, standard
from llhd.gp.emulator import Emulator
from llhd.gp.frozen.allowance import Allowance
from llhd.gp.frozen.copying import can_copy
from llhd.gp.frozen.model import FrozenEmulator, freeze
from llhd.gp.hyperparameters.window_fit import fit_windows
from llhd.gp.kernels import gpytorch_storage
from llhd.gp.kernels.covariance import Covariance
from llhd.gp.kernels.gpytorch_kernels import adopt, for_outputs, is_stationary, thaw
from llhd.gp.kernels.gpytorch_kernels import freeze as freeze_kernel
from llhd.gp.predictors.fitted import FittedGP, outputs_last
from llhd.gp.predictors.local_gp import LocalGP
from llhd.gp.predictors.local_solve import Runs
from llhd.gp.predictors.solved_windows import SolvedWindows, working_bytes
from llhd.gp.predictors.storage import Record, describe_kernels
from llhd.gp.predictors.two_level import TwoLevelGP
from llhd.gp.validation import assessment, lattice_checks
from llhd.gp.validation.calibration import Accuracy, LeaveOneOut
from llhd.gp.windows.lattice import (
    GridWindows,
    LatticeWindows,
    OneWindow,
    PaperWindows,
    PlacedWindows,
    Windows,
    default_overlap,
)
from llhd.space import Choice

MAX_WINDOW = 10_000
Plan = RepeatedDesign | LatticeDesign | AutoDesign


class NoiseModel(torch.nn.Module):
    """The outputs' nuggets as a parameter. The fit's record stores them, and no ``state_dict``."""

    def __init__(self, nuggets: Tensor | None = None) -> None:
        super().__init__()
        if nuggets is not None:
            self.log_nugget = torch.nn.Parameter(nuggets.log(), requires_grad=False)

    def _save_to_state_dict(self, *_: Any) -> None:  # type: ignore[override]
        pass

    def _load_from_state_dict(self, *_: Any) -> None:  # type: ignore[override]
        pass


class WindowGP(Model):
    """A GPyTorch module that predicts each query from the window of the plan's runs around it.

    It is the paper's method, and takes kernels of your own. ``Emulator`` is usually more accurate,
    and takes any runs.

    Args:
        plan: a repeated design, or any other of up to 10,000 runs as one window.
        kernel: ``"rbf"``, ``"matern52"``, ``"matern32"``, ``"matern12"`` or a GPyTorch kernel,
            which is copied and sees the inputs scaled to the unit cube. A batch shape gives each
            output its own. A deep kernel works too, with a factor for each window. By default
            each output takes the family with the lowest expected error.
        nugget: the noise variance as a share of the process variance. By default it is fitted.
        method: ``"cover"`` keeps every query inside its window. ``"paper"`` is the paper's
            emulator, which extrapolates near the faces and is meant for comparisons.
        seed: chooses the windows that the hyperparameters are fitted on.
        device: where it is fitted and kept. The default is the CPU.

    Attributes:
        kernels: after ``fit``, one for each output. ``log_marginal_likelihood`` trains them on.

    >>> import llhd
    >>> plan = llhd.repeated_design(200, 2, window=30, seed=0)
    >>> gp = llhd.gp.WindowGP(plan, "rbf").fit(plan.points().sum(1))
    >>> round(float(gp.predict([0.5, 0.25])), 3)
    0.75
    """

    def __init__(
        self,
        plan: Plan,
        kernel: Kernel | str | None = None,
        *,
        nugget: float | None = None,
        method: str = "cover",
        seed: int = 0,
        device: Device = None,
    ) -> None:
        super().__init__(nugget, seed, device)
        self._take_plan(plan, method)
        if isinstance(kernel, str):
            kernel = choose(kernel, list(BY_SMOOTHNESS.values()), "kernel")
        elif kernel is not None:
            kernel = adopt(kernel, plan.d, self.device)
        self.start_kernel = kernel
        self.kernels = torch.nn.ModuleList()
        self.noise_model = NoiseModel()
        self._take_kernel(kernel)
        #: While the parameters are being trained: the values that the windows were solved with.
        self._solved_with: list[Tensor] | None = None

    def _take_kernel(self, kernel: Any) -> None:
        self._is_stationary = is_stationary(kernel, self.plan.d, self.device)
        if not self._is_stationary:
            if self.method == "paper":
                raise ValueError("method='paper' needs a stationary kernel")
            self.overlap = 2

    def _take_plan(self, plan: Plan, method: str) -> None:
        if not isinstance(plan, Plan):
            raise TypeError(
                f"plan must come from llhd.repeated_design, not be {type(plan).__name__}; "
                "llhd.gp.Emulator takes any points"
            )
        for name, axis in zip(plan.space.names, plan.space.axes, strict=True):
            if isinstance(axis, Choice):
                raise ValueError(f"input {name!r} is a category; llhd.gp.Emulator takes those")
        core = plan.repeated if isinstance(plan, CheckedDesign) else plan
        self._repeated = core if isinstance(core, RepeatedDesign) else None
        self._m = len(plan) if self._repeated is None else self._repeated.window
        if self._m > MAX_WINDOW:
            raise ValueError(
                f"a window of {self._m:,} runs is beyond the limit of {MAX_WINDOW:,}; "
                "use llhd.gp.Emulator, or a repeated design with a smaller window"
            )
        self.plan = plan
        self.method = choose(method, ("cover", "paper"), "method")
        if self.method == "paper" and self._repeated is None:
            raise ValueError("method='paper' needs a repeated design")
        require_memory(40 * len(plan), f"a fit to {len(plan):,} runs", "use fewer", self.device)
        self.overlap = 2 if self._repeated is None else default_overlap(self._repeated)
        self.encoding = Encoding(plan.space, self.device, by_quantile=True)

    @torch.inference_mode(False)
    def fit(
        self, y: Table, *, names: Sequence[str] | None = None, optimize: bool = True
    ) -> WindowGP:
        """Fit to the outputs of the plan's runs.

        Args:
            y: ``(runs,)`` or ``(runs, k)``, in the order of ``plan.points()``. NaN marks a failed
                run, which is left out.
            names: label the outputs in files.
            optimize: False keeps the kernel's parameters as given.

        Returns:
            The model itself.

        Raises:
            NumericalError: if a kernel of your own is not positive definite.

        Warns:
            UserWarning: if runs failed, or the lattice may hide some of the error.

        >>> import llhd
        >>> plan = llhd.repeated_design(200, 2, window=30, seed=0)
        >>> llhd.gp.WindowGP(plan, "rbf").fit(plan.points().sum(1), names=["drag"]).names
        ('drag',)
        """
        if not optimize and not isinstance(self.start_kernel, Kernel):
            raise ValueError("optimize=False needs a GPyTorch kernel that holds the length scales")
        values, labels = read_outputs(y, len(self.plan), names, self.plan, self.device)
        windows = windows_of(self)
        require_memory(
            working_bytes(windows, values.shape[1], self.device) + 40 * values.numel(),
            f"a fit of {values.shape[1]} outputs on windows of {self._m:,} runs",
            "use a smaller window, or fewer outputs at a time",
            self.device,
        )
        starts = [(kernel, self.nugget) for kernel in for_outputs(self.start_kernel, len(labels))]
        self._adopt(*self._fitted_to(values, labels, starts, optimize))
        self._warn_of_caveat()
        return self

    @torch.inference_mode(False)
    @torch.no_grad()
    @without_numba()
    def _fitted_to(
        self, values: Tensor, names: tuple[str, ...], starts: Sequence[Any], optimize: bool
    ) -> tuple[FittedGP, list[Kernel]]:
        """The fit to ``values`` ``(runs, K)``, from each output's kernel and nugget."""
        windows = windows_of(self)
        scalings = [standard(column[~column.isnan()]) for column in values.T]
        z = OutputTransform(scalings, self.device)(values.T)[:, : len(self._repeated or values)]
        fits = [
            fit_windows(
                windows, y, self.plan.unit_rows, as_rng(self.seed), kernel, nugget, optimize
            )
            for y, (kernel, nugget) in zip(z, starts, strict=True)
        ]
        scales = [
            {
                "centre": scaling.centre,
                "spread": scaling.spread,
                "nugget": fit.nugget,
                "variance": fit.found.variance,
                "calibration": None if self.method == "paper" else fit.found.calibration,
            }
            for scaling, fit in zip(scalings, fits, strict=True)
        ]
        kernels = [fit.kernel for fit in fits]
        draft = self._solved(windows, outputs_last(values.T), names, kernels, scales)
        return self._judged(draft, widen=True), kernels

    def _solved(
        self,
        windows: LatticeWindows,
        y: Tensor,
        names: tuple[str, ...],
        kernels: list[Kernel],
        scales: list[dict[str, Any]],
    ) -> FittedGP:
        column = lambda key: y.new_tensor([1.0 if s[key] is None else s[key] for s in scales])
        scalings = [Scaling(item["centre"], item["spread"]) for item in scales]
        transform = OutputTransform(scalings, self.device)
        covariance = Covariance.of(kernels, column("nugget"), self.plan.d)
        runs = Runs(transform(y.view(len(y), -1).T).contiguous())
        local_gp = LocalGP.of(
            SolvedWindows(windows, covariance, runs),
            column("variance"),
            own_variance=self.method != "paper",
            calibration=column("calibration"),
        )
        gain = torch.ones_like(local_gp.process_variance)
        predictor = TwoLevelGP(transform, None, local_gp, gain, exact=False)
        return FittedGP(self.encoding, predictor, y, names, self.plan)

    def _judged(self, draft: FittedGP, widen: bool) -> FittedGP:
        if self.method == "paper":
            return draft
        unit = self.plan.points(unit=True, device=self.device)
        found = assessment.with_extremes(lattice_checks.judge(draft, self.seed, widen), draft, unit)
        return replace(draft, predictor=found.predictor, assessment=found.assessment)

    def _adopt(self, fitted: FittedGP, kernels: list[Kernel]) -> None:
        self.kernels = torch.nn.ModuleList(kernels)
        self.noise_model = NoiseModel(fitted.local_gp.covariance.nugget)
        self._solved_with = None
        self._fitted = fitted

    def posterior(self, x: Table, *, noise: bool = True) -> MultivariateNormal:
        """Give the joint law at some points, differentiably.

        Each point has the mean and std of ``predict``. Points in one window are correlated as its
        Gaussian process has them, and windows are independent.

        Args:
            x: points ``(q, d)`` in the user's units, or columns by name.
            noise: as in ``predict``.

        Returns:
            A GPyTorch ``MultivariateNormal``, which for several outputs is a multitask one.

        >>> import llhd
        >>> plan = llhd.repeated_design(200, 2, window=30, seed=0)
        >>> gp = llhd.gp.WindowGP(plan, "rbf").fit(plan.points().sum(1))
        >>> gp.posterior([[0.5, 0.5], [0.5, 0.52]]).covariance_matrix.shape
        torch.Size([2, 2])
        """
        mean, std = (part.view(len(part), -1).T for part in self.predict(x, True, noise=noise))
        unit = self.encoding(self.encoding.read(x, "x"))
        return window_laws.posterior(fitted_state(self), unit, mean, std, noise)

    def log_marginal_likelihood(self, x: Table | None = None) -> Tensor:
        """Sum the windows' log marginal likelihoods, for a training loop of your own.

        It has gradients by ``parameters()``: those of ``kernels`` and, unless it was given, the
        nugget. Each window's mean and variance are at their best, and a kernel's priors are added.
        Predictions follow the trained parameters.

        Args:
            x: for a minibatch, take only the windows that predict these points.

        Returns:
            One number.

        >>> import llhd, torch
        >>> plan = llhd.repeated_design(200, 2, window=30, seed=0)
        >>> gp = llhd.gp.WindowGP(plan, "rbf").fit(plan.points().sum(1))
        >>> optimizer = torch.optim.Adam(gp.parameters(), lr=0.01)
        >>> (-gp.log_marginal_likelihood()).backward()
        >>> optimizer.step()
        """
        fitted = self._fitted or fitted_state(self)
        self._thaw()
        windows = fitted.local_gp.windows
        corners = windows.group(self._corners(windows, x)).corners
        log_nuggets = self.noise_model.log_nugget
        return window_laws.log_marginal_likelihood(fitted, [*self.kernels], log_nuggets, corners)

    @torch.inference_mode(False)
    @torch.no_grad()
    def to_gpytorch(self, x: Table | None = None) -> gpytorch.models.ExactGP:
        """Copy the windows into a batch ``ExactGP``, which factors each by itself.

        Args:
            x: give an entry for each of these points, with its window. By default there is an
                entry for each window.

        Returns:
            The model in evaluation mode and in the user's units. Its batch shape is ``(entries,)``,
            or ``(k, entries)`` for k outputs.

        >>> import llhd, torch
        >>> plan = llhd.repeated_design(200, 2, window=30, seed=0)
        >>> gp = llhd.gp.WindowGP(plan, "rbf", nugget=1e-8).fit(plan.points().sum(1))
        >>> x = torch.tensor([[0.5, 0.25], [0.1, 0.2]]).double()
        >>> gp.to_gpytorch(x)(x[:, None]).mean.round(decimals=2).flatten().tolist()
        [0.75, 0.3]
        """
        fitted = fitted_state(self)
        corners = self._corners(fitted.local_gp.windows, x)
        needed = 8 * len(self.names) * len(corners) * self._m**2
        require_memory(needed, f"a batch of {len(corners):,} windows", "give x", self.device)
        points = self.plan.points(device=self.device)
        return window_laws.WindowBatch(fitted, [*self.kernels], points, corners)

    def _corners(self, windows: Windows, x: Table | None) -> Tensor:
        if x is not None:
            return windows.locate(self.encoding(self.encoding.read(x, "x").detach()))
        if windows.table is None:
            raise ValueError("the windows are too many to list; give x, to take those around it")
        return windows.table

    def train(self, mode: bool = True) -> WindowGP:
        """Let the fitted parameters be trained or, as ``eval()`` does, make them read-only again.

        Args:
            mode: True to train.

        Returns:
            The model itself.

        >>> import llhd
        >>> plan = llhd.repeated_design(200, 2, window=30, seed=0)
        >>> gp = llhd.gp.WindowGP(plan, "rbf").fit(plan.points().sum(1))
        >>> gp.train().kernels[0].raw_lengthscale.requires_grad
        True
        """
        if mode and self._fitted is not None:
            self._thaw()
        elif self._solved_with is not None:
            self._follow_training()
            self._solved_with = None
            self.noise_model.requires_grad_(False)
            for kernel in self.kernels:
                freeze_kernel(kernel)
        return super().train(mode)

    def _trained(self) -> list[Tensor]:
        return [
            p.detach().clone() for p in (*self.kernels.parameters(), self.noise_model.log_nugget)
        ]

    def _thaw(self) -> None:
        if self._solved_with is None:
            self._solved_with = self._trained()
            self.noise_model.requires_grad_(self.nugget is None)
            for kernel in self.kernels:
                thaw(kernel)

    def _follow_training(self) -> None:
        if self._solved_with is None or self._fitted is None:
            return
        now = self._trained()
        if not all(own.equal(old.to(own)) for own, old in zip(now, self._solved_with, strict=True)):
            starts = list(zip(self.kernels, now[-1].exp().tolist(), strict=True))
            self._fitted = self._fitted_to(self._fitted.outputs.T, self.names, starts, False)[0]
            self._solved_with = now

    def _require_covered(self) -> None:
        fitted_state(self)
        if self.method == "paper":
            raise ValueError("the paper's windows leave out some runs; use the default method")

    def loo(self, rows: Table | None = None) -> LeaveOneOut:
        self._require_covered()
        found = super().loo(rows)
        self._warn_of_caveat()
        return found

    def accuracy(self) -> Accuracy:
        self._require_covered()
        self._warn_of_caveat()
        return super().accuracy()

    @torch.inference_mode(False)
    @torch.no_grad()
    def local_model(self, point: Table, output: int = 0) -> LocalModel:
        """Show the window and the numbers that predict one point.

        Args:
            point: one point ``(d,)``.
            output: the output's position.

        Returns:
            A ``LocalModel``.

        >>> import llhd
        >>> plan = llhd.repeated_design(200, 2, window=30, seed=0)
        >>> gp = llhd.gp.WindowGP(plan, "rbf").fit(plan.points().sum(1))
        >>> len(gp.local_model([0.5, 0.5]).rows) == plan.window
        True
        """
        unit = self._one_point(point)
        rows, mean, variance = self.layer.window_at(unit, output)
        centre, spread = self.transform.scalings[output][:2]
        nugget = float(self.layer.covariance.nugget[output])
        kernel = self.kernels[output]
        return LocalModel(rows, kernel, centre + spread * mean, spread**2 * variance, nugget)

    def _freeze_stand_in(
        self, allowance: Allowance, seed: int, progress: bool | None
    ) -> FrozenEmulator:
        """Freeze an ``Emulator`` of the same runs, as cells hold no custom kernel or unlisted
        windows.
        """
        stand_in = Emulator(self.plan.space, seed=self.seed, device=self.device)
        with warnings.catch_warnings():  # this model's own fit has given the same warnings
            warnings.simplefilter("ignore", UserWarning)
            # Centre the outputs, so that they change sign and get no Box–Cox power. The inverse of
            # a negative power has a pole, which could fall between the lattice's points where no
            # check looks.
            centres = self.transform.centre[:, 0]
            centred = fitted_state(self).outputs.T - centres
            stand_in.fit(self.plan, centred, names=self.names, progress=progress)
        own, theirs = self.accuracy().rmse.view(-1), stand_in.accuracy().rmse.view(-1)
        ratios = (theirs / own).nan_to_num(0.0)
        ratio = float(ratios.where(allowance.error.isnan(), 0.0).max())
        # The two models differ by about the root of the sum of their squared errors.
        left = allowance.error**2 - own**2 - theirs**2
        if ratio >= 1 + allowance.tolerance or (left <= 0).any():
            raise ValueError(
                "this model is frozen by way of an Emulator of the same runs, whose RMSE is "
                f"{ratios.max():.2g} times its own; raise the tolerance or the error, or use the "
                "model itself"
            )
        fitted = fitted_state(stand_in)
        if not can_copy(fitted):
            return super()._freeze_stand_in(allowance, seed, progress)
        pairs = zip(fitted.transform.scalings, centres.tolist(), strict=True)
        scalings = [item._replace(centre=item.centre + centre) for item, centre in pairs]
        predictor = replace(fitted.predictor, transform=OutputTransform(scalings, self.device))
        fitted = replace(fitted, predictor=predictor, y=fitted_state(self).y)
        rest = Allowance((1 + allowance.tolerance) / max(1, ratio) - 1, left.sqrt())
        return freeze(fitted, stored_errors(fitted), rest, seed, progress)

    def _record(self) -> Record:
        fitted = fitted_state(self)
        local_gp = fitted.local_gp
        numbers = local_gp.covariance.nugget, local_gp.process_variance, local_gp.calibration
        scalings = self.transform.scalings
        header, arrays = describe_kernels(self.names, self.kernels, self.plan.d, scalings, *numbers)
        arrays["y"] = fitted.y
        header |= {
            "class": "WindowGP",
            "options": {"method": self.method, "nugget": self.nugget, "seed": self.seed},
            "family": "custom" if self._template() is not None else self.start_kernel,
            "overlap": self.overlap,
            **assessment.describe(fitted.assessment),
        }
        try:
            return header | {"plan": describe_plan(self.plan)}, arrays
        except ValueError as error:  # a state_dict then relies on the plan of its model
            return header | {"unsaved": str(error)}, arrays

    @classmethod
    def _blank(cls, header: dict[str, Any], device: Device) -> WindowGP:
        return cls(rebuild_plan(header["plan"]), device=device)

    def _arguments(self) -> dict[str, Any]:
        options = {"nugget": self.nugget, "method": self.method, "seed": self.seed}
        return {"plan": self.plan, "kernel": self.start_kernel, **options}

    def _template(self) -> Kernel | None:
        return self.start_kernel if isinstance(self.start_kernel, torch.nn.Module) else None

    def _restore(
        self, header: dict[str, Any], arrays: dict[str, Tensor], kernel: Kernel | None
    ) -> None:
        plan = rebuild_plan(header["plan"]) if "plan" in header else self.plan
        outputs = header["outputs"]
        options = header["options"]
        kernels = []
        templates = for_outputs(kernel, len(outputs))
        for k, output in enumerate(outputs):
            if kernel is None and output["kernel"] is None:
                raise ValueError("it was fitted with a custom kernel; build the model with one")
            prefix = f"kernel{k}."
            state = {n.removeprefix(prefix): v for n, v in arrays.items() if n.startswith(prefix)}
            built = (
                gpytorch_storage.build_kernel(output["kernel"])
                if kernel is None
                else copy.deepcopy(templates[k])
            )
            restored = gpytorch_storage.restore(built, state, output.get("fixed", ()))
            if not torch.allclose(
                gpytorch_storage.probe(restored, plan.d), arrays[f"probe{k}"].cpu(), 0, 1e-9
            ):
                raise ValueError("its kernel is not the one it was fitted with")
            kernels.append(restored.to(self.device))
        if arrays["y"].numel() != len(plan) * len(kernels):
            raise ValueError("its outputs do not match its plan")
        self._take_plan(plan, options["method"])
        self.nugget = options["nugget"]
        self.seed = as_count(options["seed"], "seed", 0)
        self._take_kernel(kernels[0])
        self.overlap = as_count(header["overlap"], "overlap", 2)
        if header.get("family", "custom") != "custom":
            self.start_kernel = header["family"]
        elif "family" in header and self._template() is None:
            self.start_kernel = adopt(kernels[0], plan.d, self.device)
        names, scales = ([output[key] for output in outputs] for key in ("name", "scales"))
        draft = self._solved(windows_of(self), arrays["y"], tuple(names), kernels, scales)
        # A file of version 1 has no assessment. It gets one, and its intervals stay as they were.
        stored = assessment.rebuild(header)
        fitted = replace(draft, assessment=stored) if stored else self._judged(draft, widen=False)
        self._adopt(fitted, kernels)


def windows_of(model: WindowGP) -> LatticeWindows:
    """The layout of a model's windows, which needs no fit."""
    plan = model._repeated
    if not model._is_stationary:
        unit = model.encoding(model.plan.points(device=model.device))
        return PlacedWindows(plan, unit, model.overlap)
    if plan is None:
        # Encode the points from the user's units, so that integer inputs lie where they were run.
        return OneWindow(model.encoding(model.plan.points(device=model.device)))
    if model.method == "paper":
        return PaperWindows(plan, model.device)
    return GridWindows(plan, model.device, model.overlap)


Model.kinds["WindowGP"] = WindowGP
