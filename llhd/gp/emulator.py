"""The emulator for any runs."""

from __future__ import annotations

import importlib.util
from collections.abc import Sequence
from typing import Any, cast

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from llhd._checks import Device, choose
from llhd._containers import Table, default_names, named_columns, numbered_labels, require_same_rows
from llhd._memory import require_memory
from llhd.designs.base import Design
from llhd.files.plans import describe_plan, describe_space, rebuild_plan, rebuild_space
from llhd.files.points import as_columns
from llhd.gp.analysis import active_learning
from llhd.gp.analysis.sobol import Sensitivity
from llhd.gp.backends.dispatch import without_compilers
from llhd.gp.base import LocalModel, Model
from llhd.gp.data.encoding import Encoding
from llhd.gp.data.outputs import read_more_outputs, read_outputs
from llhd.gp.data.replicates import Replicates
from llhd.gp.data.runs import Runs, read_runs, warn_of_runs
from llhd.gp.fitting import route
from llhd.gp.fitting.context import Options
from llhd.gp.kernels.families import FAMILIES
from llhd.gp.kernels.gpytorch_kernels import freeze, make_kernel
from llhd.gp.kernels.stationary import stretch
from llhd.gp.predictors import storage
from llhd.gp.predictors.fitted import FittedGP, ListedRuns, outputs_last
from llhd.gp.predictors.global_gp import GlobalGP
from llhd.gp.predictors.storage import Record
from llhd.gp.validation import assessment, cross_validation
from llhd.gp.validation.assessment import Assessment
from llhd.gp.windows.lattice import GridWindows
from llhd.space import Space, SpaceLike, with_fixed_inputs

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
        space: SpaceLike | Design,
        kernel: str | None = None,
        *,
        nugget: float | None = None,
        share: bool | None = None,
        seed: int = 0,
        device: Device = None,
    ) -> None:
        super().__init__(nugget, seed, device)
        if isinstance(kernel, Kernel):
            raise TypeError("an Emulator takes a kernel's name; WindowGP takes a GPyTorch kernel")
        self.family = None if kernel is None else choose(kernel, FAMILIES, "kernel")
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
        x: Runs,
        y: Table | None = None,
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
            if self._fitted is None:
                raise TypeError("give the runs and their outputs, as in fit(plan, y)")
            y = cast(Table, x)
            runs_before = self._fitted.listed.points.cpu().numpy()
            x = self.plan or as_columns(self.encoding.space, runs_before)
        plan = x if isinstance(x, Design) else None
        encoding = Encoding(self._named_space(x), self.device)
        if len(numbered) == self.space.d and self.space.names == default_names(self.space.d):
            encoding.labels = numbered
        points = read_runs(encoding, x)
        require_same_rows(x, y, "x and y")
        values, labels = read_outputs(y, len(points), names, plan, self.device)
        warn_of_runs(encoding, points, values)
        needed = route.memory_needed(len(points), len(encoding.inputs), len(labels))
        require_memory(needed, f"a fit to {len(points):,} runs", "use fewer", self.device)

        sites, share, lattice = route.choose_route(
            encoding(points), values.T, plan, encoding.space, self.family, self.share
        )
        numeric = len(encoding.numeric)
        options = Options(self.family, self.nugget, numeric, self.seed, progress, share)
        with without_compilers(len(points) <= PLAIN_RUNS):
            predictor = route.compose(sites, options, lattice)
            runs = ListedRuns(points, sites.site, sites.first)
            fitted = FittedGP(encoding, predictor, outputs_last(values.T), labels, plan, runs)
            found = cross_validation.assess(fitted, sites, options)
            if not predictor.exact:
                found = assessment.with_extremes(found, fitted, encoding(points))
        self._adopt(fitted, found)
        self._warn_if_doubtful(stacklevel=5)
        return self

    def add(self, x: Runs, y: Table, *, progress: bool | None = None) -> Emulator:
        """Fit again, to the earlier runs and these. They are given as to ``fit``."""
        earlier = self._require_fitted()
        points = read_runs(self.encoding, x)
        require_same_rows(x, y, "x and y")
        plan = x if isinstance(x, Design) else None
        values = read_more_outputs(y, len(points), self.names, plan, self.device)
        points = torch.cat([earlier.listed.points, points])
        values = torch.cat([earlier.outputs.T, values])
        runs = as_columns(self.encoding.space, points.cpu().numpy())
        labels = self.encoding.labels
        self.fit(runs, values, names=self.names, progress=progress)
        self.encoding.labels = labels
        return self

    def suggest(self, n: int, *, seed: int = 0) -> Any:
        """The n new runs that should lower the RMSE most, the most useful first.

        They keep away from regions where runs have failed. The result is points ``(n, d)``, or
        with text categories a dict of columns. ``add`` takes either.
        """
        cube = active_learning.suggest(
            self._require_fitted(), self.accuracy().rmse.view(-1), n, seed
        )
        space = self.encoding.space
        if all(axis.numeric for axis in self.encoding.choices.values()):
            return space.from_unit(cube).to(self.device)
        return space.table(cube)

    def to_botorch(self) -> Any:
        """A BoTorch model with a joint posterior and ``bounds``, which follows ``add``."""
        if not importlib.util.find_spec("botorch"):
            raise ImportError("to_botorch needs BoTorch; install llhd with the extra 'botorch'")
        from llhd.gp.analysis.botorch_model import BotorchModel

        return BotorchModel(self, self._require_fitted)

    def _named_space(self, x: Runs) -> Space:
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

    def _adopt(self, fitted: FittedGP, found: Assessment | None) -> None:
        self.encoding = fitted.encoding
        self.plan = fitted.plan
        self._fitted = fitted
        self._assessment = found

    def sensitivity(self, n: int | None = None, *, seed: int = 0) -> Sensitivity:
        found = super().sensitivity(n, seed=seed)
        self._warn_if_doubtful(stacklevel=3)
        return found

    @property
    def overall(self) -> GlobalGP | None:
        return self._require_fitted().predictor.trend

    @property
    def shared(self) -> bool:
        """Whether the fitted outputs share kernels."""
        return self._require_fitted().predictor.shared

    @property
    def powers(self) -> tuple[float, ...]:
        return tuple(item.power for item in self.transform.scalings)

    @property
    def families(self) -> tuple[str, ...]:
        """Each output's kernel family."""
        predictor = self._require_fitted().predictor
        families = (predictor.trend or predictor.local_gp).covariance.families
        return tuple(families[k] for k in predictor.kernel_rows())

    @property
    def kernels(self) -> list[Kernel]:
        """For reading: the stationary part of each output's kernel, with its length scales."""
        if self._fitted is None:
            return []
        predictor = self._fitted.predictor
        covariance = (predictor.trend or predictor.local_gp).covariance
        kernels = list(map(_as_kernel, covariance.families, covariance.rate))
        return [kernels[k] for k in predictor.kernel_rows()]

    @torch.inference_mode(False)
    @torch.no_grad()
    def local_model(self, point: Table, output: int = 0) -> LocalModel:
        """The window behind one point's std. Its numbers are on the standardised scale."""
        fitted = self._require_fitted()
        unit = self._one_point(point)
        k = fitted.predictor.kernel_rows()[output]
        sites, mean, variance = self.layer.window_at(unit, k)
        covariance = self.layer.covariance
        gain = float(fitted.predictor.gain[output])
        kernel = _as_kernel(covariance.families[k], covariance.rate[k])
        nugget = float(covariance.nugget[k])
        return LocalModel(
            fitted.listed.first[sites], kernel, gain * mean, gain**2 * variance, nugget
        )

    def _arguments(self) -> dict[str, Any]:
        options = {"nugget": self.nugget, "share": self.share, "seed": self.seed}
        # A space that no file can describe must bring the names that the runs gave it.
        return {"space": self.encoding.space, "kernel": self.family, **options}

    def _record(self) -> Record:
        fitted = self._require_fitted()
        header, arrays = storage.describe(fitted.predictor)
        header |= {
            "class": "Emulator",
            "options": {key: value for key, value in self._arguments().items() if key != "space"},
            "outputs": [{"name": name} for name in self.names],
            **assessment.describe(self._assessment),
            "labels": self.encoding.labels,
        }
        try:
            header["inputs"] = describe_space(self.encoding.space)
            header["plan"] = None if self.plan is None else describe_plan(self.plan)
        except ValueError as error:  # a state_dict then relies on the space of its model
            header["unsaved"] = str(error)
        arrays["y"] = fitted.y
        if not isinstance(self.layer.windows, GridWindows):
            arrays["points"] = fitted.listed.points
        return header, arrays

    @classmethod
    def _blank(cls, header: dict[str, Any], device: Device) -> Emulator:
        return cls(rebuild_space(header["inputs"]), device=device)

    def _restore(
        self, header: dict[str, Any], arrays: dict[str, Tensor], kernel: Kernel | None
    ) -> None:
        space = rebuild_space(header["inputs"]) if "inputs" in header else self.space
        plan = self.plan if self._fitted is None else None  # a pickle brings any plan along
        plan = rebuild_plan(header["plan"]) if header.get("plan") else plan
        encoding = Encoding(space, self.device)
        y = arrays["y"]
        names = tuple(output["name"] for output in header["outputs"])
        points = arrays["points"] if "points" in arrays else read_runs(encoding, plan or ())
        if y.numel() != len(points) * len(names):
            raise ValueError("its outputs do not match its runs")
        sites = Replicates(encoding(points), y.view(len(y), -1).T, merge="points" in arrays)
        predictor = storage.rebuild(header, arrays, sites, route.lattice_of(plan))
        options = header["options"]
        self.space = space
        self.family = options["kernel"]
        self.nugget = options["nugget"]
        self.seed = options["seed"]
        self.share = options.get("share")
        runs = ListedRuns(points, sites.site, sites.first)
        self._adopt(FittedGP(encoding, predictor, y, names, plan, runs), assessment.rebuild(header))
        encoding.labels = tuple(header.get("labels", ()))


def _as_kernel(family: str, rate: Tensor) -> Kernel:
    kernel = make_kernel(family, len(rate), rate.device)
    kernel.lengthscale = stretch(family, rate)
    return freeze(kernel)


Model.kinds["Emulator"] = Emulator
