"""The emulator for any runs."""

from __future__ import annotations

import importlib.util
import warnings
from collections.abc import Sequence
from typing import Any

import gpytorch
import torch
from torch import Tensor

from llhd._checks import Device, as_rng, choose
from llhd._containers import default_names, named_columns, numbered_labels, require_same_rows
from llhd._memory import require_memory
from llhd.designs.base import Design
from llhd.files.plans import describe_plan, describe_space, rebuild_plan, rebuild_space
from llhd.files.points import as_columns
from llhd.gp import (
    composition,
    judging,
    lattice_checks,
    left_out,
    parts_storage,
    suggestion,
)
from llhd.gp.base import LocalModel, Model, Record
from llhd.gp.encoding import Encoding
from llhd.gp.evaluation import without_compilers
from llhd.gp.grouping import should_share
from llhd.gp.kernels import CODES, freeze, make_kernel, stretch
from llhd.gp.layer import Moments
from llhd.gp.outputs import read_more_outputs, read_outputs
from llhd.gp.parts import Parts
from llhd.gp.runs import doubt_of_runs, lattice_of, read_runs, shared_lattice, warn_of_runs
from llhd.gp.sensitivity import Sensitivity
from llhd.gp.sites import Sites
from llhd.gp.study import Options
from llhd.gp.windows import GridWindows
from llhd.space import Space, with_fixed_inputs

#: Up to this many runs, a fit would gain less from the fused kernels than it takes to load them.
PLAIN_RUNS = 30_000


class Emulator(Model):
    """A Gaussian process emulator that sets itself up from the runs.

    Each output is transformed where the evidence favours that. Up to 10,000 distinct runs, the
    mean is that of an exact GP with warped inputs and an additive term. Beyond, that kernel is
    fitted on chosen centres, and local windows take what is left.

    Args:
        space: the inputs, of every kind that a design takes.
        kernel: ``"rbf"``, ``"imq"``, ``"matern52"``, ``"matern32"`` or ``"matern12"``. By default
            each output takes the family with the most evidence.
        nugget: the noise variance as a share of the process variance. By default it is fitted.
        share: whether the outputs share a few kernels, as those of a series or a field can. By
            default they do if there are 64 or more, or over 8 that move together.
        seed: chooses the runs that are searched on and held out.

    After ``fit``, ``y`` holds the outputs, ``powers`` each one's Box–Cox power, where 1 is no
    transform and 0 the logarithm, and ``plan`` the design if ``fit`` was given one.

    >>> import llhd
    >>> plan = llhd.auto_design(40, 2, seed=0)
    >>> gp = Emulator(2).fit(plan, plan.points().sum(1).exp())
    >>> round(float(gp.predict([0.5, 0.5])), 3)
    2.718
    """

    def __init__(
        self,
        space: Any,
        kernel: str | None = None,
        *,
        nugget: float | None = None,
        share: bool | None = None,
        seed: int = 0,
        device: Device = None,
    ) -> None:
        super().__init__(nugget, seed, device)
        if isinstance(kernel, gpytorch.kernels.Kernel):
            raise TypeError("an Emulator takes a kernel's name; WindowGP takes a GPyTorch kernel")
        self.family = None if kernel is None else choose(kernel, CODES, "kernel")
        if share not in (None, True, False):
            raise TypeError(f"share must be True, False or None, not {share!r}")
        self.share = share
        self.space = with_fixed_inputs(space.space if isinstance(space, Design) else space)
        self.encoding = Encoding(self.space, self.device)
        self.plan: Design | None = None

    @torch.inference_mode(False)
    @torch.no_grad()
    def fit(
        self,
        x: Any,
        y: Any = None,
        *,
        names: Sequence[str] | None = None,
        progress: bool | None = None,
    ) -> Emulator:
        """Fit to outputs ``(runs,)`` or ``(runs, k)``.

        Args:
            x: a plan, points ``(runs, d)``, named columns, or a list of plans and of such points.
            y: NaN marks a failed run, which is left out. A fitted model also takes ``fit(y)``,
                as ``WindowGP`` does, for other outputs at the same runs.
            names: label the outputs in files. By default they are those of y's columns.
            progress: show a bar on a long fit. By default, only on a terminal.
        """
        numbered = self.encoding.labels if y is None else numbered_labels(x)
        if y is None:
            if self.y is None:
                raise TypeError("give the runs and their outputs, as in fit(plan, y)")
            x, y = self.plan or as_columns(self.encoding.space, self._points.cpu().numpy()), x
        plan = x if isinstance(x, Design) else None
        encoding = Encoding(self._named_space(x), self.device)
        if len(numbered) == self.space.d and self.space.names == default_names(self.space.d):
            encoding.labels = numbered
        points = read_runs(encoding, x)
        require_same_rows(x, y, "x and y")
        values, labels = read_outputs(y, len(points), names, plan, self.device)
        warn_of_runs(encoding, points, values)
        needed = composition.memory_needed(len(points), len(encoding.inputs), len(labels))
        require_memory(needed, f"a fit to {len(points):,} runs", "use fewer", self.device)

        # A lattice's windows have no inverse multiquadric.
        repeated = None if self.family == "imq" else shared_lattice(plan, encoding.space)
        sites = Sites(encoding(points), values.T, merge=repeated is None)
        share = should_share(sites, self.share)
        if share and repeated is not None:
            sites, repeated = Sites(encoding(points), values.T, merge=True), None
        numeric = len(encoding.numeric)
        options = Options(self.family, self.nugget, numeric, self.seed, progress, share)
        with without_compilers(len(points) <= PLAIN_RUNS):
            parts = composition.compose(sites, options, repeated)
            self._adopt(encoding, plan, points, self._shaped(values.T), labels, sites, parts)
            self._calibrate(parts, sites, options)
            if not parts.exact:
                self._count_extremes(encoding(points))
        self._warn_if_doubtful(stacklevel=5)
        return self

    def add(self, x: Any, y: Any, *, progress: bool | None = None) -> Emulator:
        """Fit again, to the earlier runs and these. They are given as to ``fit``."""
        earlier = self._columns().T
        points = read_runs(self.encoding, x)
        require_same_rows(x, y, "x and y")
        plan = x if isinstance(x, Design) else None
        values = read_more_outputs(y, len(points), self.names, plan, self.device)
        runs = as_columns(self.encoding.space, torch.cat([self._points, points]).cpu().numpy())
        labels = self.encoding.labels
        self.fit(runs, torch.cat([earlier, values]), names=self.names, progress=progress)
        self.encoding.labels = labels
        return self

    def suggest(self, n: int, *, seed: int = 0) -> Any:
        """The n new runs that should lower the RMSE most, the most useful first.

        They keep away from regions where runs have failed. The result is points ``(n, d)``, or
        with text categories a dict of columns. ``add`` takes either.
        """
        cube, space = suggestion.suggest(self, n, seed), self.encoding.space
        if all(axis.numeric for axis in self.encoding.choices.values()):
            return space.from_unit(cube).to(self.device)
        return space.table(cube)

    def to_botorch(self) -> Any:
        """A BoTorch model with a joint posterior and ``bounds``, which follows ``add``."""
        if not importlib.util.find_spec("botorch"):
            raise ImportError("to_botorch needs BoTorch; install llhd with the extra 'botorch'")
        from llhd.gp.for_botorch import BotorchModel

        return BotorchModel(self)

    def _named_space(self, x: Any) -> Space:
        """Inputs that have no names of their own take those of the runs."""
        columns = x.space.names if isinstance(x, Design) else named_columns(x, "x")
        names = tuple(columns or ())
        unnamed = self.space.names == default_names(self.space.d)
        foreign = all(isinstance(name, str) for name in names) and set(names) != set(
            self.space.names
        )
        if unnamed and foreign and len(names) == self.space.d:
            return Space(names, self.space.axes)
        return self.space

    def _adopt(
        self,
        encoding: Encoding,
        plan: Design | None,
        points: Tensor,
        y: Tensor,
        names: tuple[str, ...],
        sites: Sites,
        parts: Parts,
    ) -> None:
        self.encoding, self.plan, self.y, self.names = encoding, plan, y, names
        self.transform, self.overall, self.layer = parts.transform, parts.overall, parts.layer
        self._exact = parts.exact
        self._extrapolation = parts.extrapolation
        self._doubt = None
        tensors = {
            "_points": points,
            "_site": sites.site,
            "_first": sites.first,
            "_gain": parts.gain,
        }
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor, persistent=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in ("_extrapolation", "_doubt"):  # which an earlier release's pickle lacks
            if not hasattr(self, name):
                setattr(self, name, None)

    def _calibrate(self, parts: Parts, sites: Sites, options: Options) -> None:
        """Scale the intervals, and note what to expect at new points."""
        rng = as_rng(self.seed)
        self.transform = judging.refined_transform(parts, sites)
        if parts.held_out is None:
            assert self.plan is not None
            doubt = lattice_checks.assess(self, self.plan, rng, widen=True)
            if doubt:
                warnings.warn(doubt, stacklevel=5)
            return
        parts = parts._replace(transform=self.transform)
        new = self.encoding(self.encoding.uniform(2000, as_rng(self.seed + 1)))
        # A plan fills its own space.
        planned = self.plan is not None and self.plan.space.axes == self.space.axes
        clusters = None if planned else judging.clusters_of(parts, sites, new)
        checks = judging.held_out_runs(parts, sites, options, clusters)
        if not planned:
            unit = self.encoding(self._points)
            self._extrapolation = judging.extrapolation_of(
                parts, sites, checks, clusters, unit, new
            )
        typical = clusters is None and self._extrapolation is None
        factor = parts.calibrate(judging.interval_factor(parts, sites, checks, clusters, typical))
        if parts.exact and self.nugget is None and sites.counts.max() <= 1:
            self.layer.unresolved = judging.unresolved_share(parts)
        elsewhere = 1000 if self.shared else 2000  # each of its kernels has to be evaluated
        std = checks.std * factor[:, None]
        self._judge(checks.rows, checks.errors, std, rng, elsewhere, typical)
        if self._extrapolation is not None:
            self._doubt = doubt_of_runs(self.encoding, self._points, self._extrapolation(new))

    def sensitivity(self, n: int | None = None, *, seed: int = 0) -> Sensitivity:
        found = super().sensitivity(n, seed=seed)
        self._warn_if_doubtful(stacklevel=3)
        return found

    def _moments(self, unit: Tensor, *, std: bool, noise: bool, blend: bool) -> Moments:
        return self._parts().moments(unit, std=std, noise=noise, blend=blend)

    def _parts(self) -> Parts:
        layers = self.transform, self.overall, self.layer, self._gain, self._exact
        return Parts(*layers, extrapolation=self._extrapolation)

    def _left_out(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        chosen = self._site[rows].clamp(min=0)
        unit = self.encoding(self._points[self._first[chosen]])
        every = lambda: Sites(self.encoding(self._points), self._columns(), merge=True)
        return left_out.at_sites(self._parts(), self.plan, chosen, unit, every)

    @property
    def shared(self) -> bool:
        """Whether the fitted outputs share kernels."""
        self._columns()
        return self._parts().shared

    @property
    def powers(self) -> tuple[float, ...]:
        self._columns()
        return tuple(item.power for item in self.transform.scalings)

    @property
    def families(self) -> tuple[str, ...]:
        """Each output's kernel family."""
        self._columns()
        families = (self.overall or self.layer).covariance.families
        return tuple(families[k] for k in self._parts().kernel_rows())

    @property
    def kernels(self) -> list[gpytorch.kernels.Kernel]:
        """For reading: the stationary part of each output's kernel, with its length scales."""
        if self.y is None:
            return []
        covariance = (self.overall or self.layer).covariance
        kernels = list(map(_as_kernel, covariance.families, covariance.rate))
        return [kernels[k] for k in self._parts().kernel_rows()]

    @torch.inference_mode(False)
    @torch.no_grad()
    def local_model(self, point: Any, output: int = 0) -> LocalModel:
        """The window behind one point's std. Its numbers are on the standardised scale."""
        unit, k = self._one_point(point), self._parts().kernel_rows()[output]
        sites, mean, variance = self.layer.window_at(unit, k)
        covariance, gain = self.layer.covariance, float(self._gain[output])
        kernel = _as_kernel(covariance.families[k], covariance.rate[k])
        nugget = float(covariance.nugget[k])
        return LocalModel(self._first[sites], kernel, gain * mean, gain**2 * variance, nugget)

    def _record(self) -> Record:
        assert self.y is not None
        header, arrays = parts_storage.describe(self._parts())
        header |= {
            "class": "Emulator",
            "options": {
                "kernel": self.family,
                "nugget": self.nugget,
                "seed": self.seed,
                "share": self.share,
            },
            "outputs": [{"name": name} for name in self.names],
            "accuracy": self._accuracy,
            "doubt": self._doubt,
            "labels": self.encoding.labels,
        }
        try:
            header["inputs"] = describe_space(self.encoding.space)
            header["plan"] = None if self.plan is None else describe_plan(self.plan)
        except ValueError as error:  # a state_dict then relies on the space of its model
            header["unsaved"] = str(error)
        arrays["y"] = self.y
        if not isinstance(self.layer.windows, GridWindows):
            arrays["points"] = self._points
        return header, arrays

    @classmethod
    def _blank(cls, header: dict[str, Any], device: Device) -> Emulator:
        return cls(rebuild_space(header["inputs"]), device=device)

    def _restore(self, header: dict[str, Any], arrays: dict[str, Tensor], kernel: Any) -> None:
        space = rebuild_space(header["inputs"]) if "inputs" in header else self.space
        plan = rebuild_plan(header["plan"]) if header.get("plan") else None
        encoding, y = Encoding(space, self.device), arrays["y"]
        names = tuple(output["name"] for output in header["outputs"])
        points = arrays["points"] if "points" in arrays else read_runs(encoding, plan)
        if y.numel() != len(points) * len(names):
            raise ValueError("its outputs do not match its runs")
        sites = Sites(encoding(points), y.view(len(y), -1).T, merge="points" in arrays)
        parts = parts_storage.rebuild(header, arrays, sites, lattice_of(plan))
        options = header["options"]
        self.space, self.family = space, options["kernel"]
        self.nugget, self.seed, self.share = (
            options["nugget"],
            options["seed"],
            options.get("share"),
        )
        self._adopt(encoding, plan, points, y, names, sites, parts)
        self._accuracy = header["accuracy"]
        self._doubt = header.get("doubt")
        encoding.labels = tuple(header.get("labels", ()))


def _as_kernel(family: str, rate: Tensor) -> gpytorch.kernels.Kernel:
    kernel = make_kernel(family, len(rate), rate.device)
    kernel.lengthscale = stretch(family, rate)  # the map is its own inverse
    return freeze(kernel)


Model.kinds["Emulator"] = Emulator
