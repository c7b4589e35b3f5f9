"""The emulator for any runs."""

from __future__ import annotations

import copy
import importlib.util
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, cast

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from llhd._common.checks import Device, InputError, as_rng, choose
from llhd._common.containers import Table, default_output_names, require_same_rows
from llhd._ops.families import FAMILIES
from llhd._ops.stationary import stretch
from llhd._storage.plans import describe_plan, describe_space, rebuild_space
from llhd.designs.base import Design
from llhd.designs.columns import as_columns
from llhd.designs.constrained import Condition
from llhd.gp import records
from llhd.gp.analysis import active_learning, draws, shapley, sobol, summaries
from llhd.gp.analysis.sobol import Sensitivity
from llhd.gp.base import LocalModel, Model, fitted_state
from llhd.gp.data import kinds
from llhd.gp.data.bounds import OutputBounds, bounds_by_output, checked_bounds
from llhd.gp.data.encoding import Encoding
from llhd.gp.data.outputs import read_more_outputs, read_noise, read_outputs, warn_of_outputs
from llhd.gp.data.runs import (
    Runs,
    RunTable,
    as_given,
    encoding_for,
    read_coarse_runs,
    read_runs,
    warn_of_runs,
)
from llhd.gp.estimator import Regressor
from llhd.gp.fit import fit_runs, update
from llhd.gp.fitting import updating
from llhd.gp.fitting.options import Options
from llhd.gp.kernels.gpytorch_kernels import freeze, make_kernel
from llhd.gp.predictors.fitted import FittedGP
from llhd.gp.predictors.global_gp import GlobalGP
from llhd.gp.predictors.storage import Record
from llhd.gp.validation import assessment
from llhd.space import SpaceLike, with_fixed_inputs


class Emulator(Regressor):
    """A Gaussian process emulator that sets itself up from the runs.

    Each output is transformed where the evidence favours that. Up to 10,000 distinct runs, the mean
    is that of an exact GP with warped inputs, learned directions and an additive term. Beyond, that
    kernel is fitted on chosen centres, and local windows take what is left. For a GPyTorch kernel
    of your own, use ``WindowGP``.

    Args:
        space: the inputs, of every kind that a design takes. By default their kinds, ranges and
            scales are read off the runs, and ``summary`` tells what they were taken for.
        output_bounds: ``(low, high)`` for all outputs, or a dict of such pairs by name. None is
            no bound. Predictions, ``interval`` and ``sample`` keep to them.
        kernel: ``"rbf"``, ``"imq"``, ``"matern52"``, ``"matern32"`` or ``"matern12"``. By default
            each output takes the family with the most evidence.
        nugget: the noise variance as a share of the process variance. By default it is fitted.
        share: whether the outputs share a few kernels, as those of a series or a field can. By
            default they do if there are 64 or more, or over 8 that move together.
        seed: chooses the runs that are searched on and held out.
        device: where it is fitted and kept. The default is the CPU.

    Attributes:
        plan: the design, if ``fit`` was given one.

    In the examples of the methods, ``gp`` is the model of 3x² that the example of ``fit`` makes
    from the points ``x``, and ``frozen`` is ``gp.freeze()``.

    >>> import llhd
    >>> plan = llhd.auto_design(40, 2, seed=0)
    >>> gp = llhd.gp.Emulator(2).fit(plan, plan.points().sum(1).exp())
    >>> round(float(gp.predict([0.5, 0.5])), 3)
    2.718
    """

    def __init__(
        self,
        space: SpaceLike | Design | None = None,
        kernel: str | None = None,
        *,
        output_bounds: OutputBounds | None = None,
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
        self.output_bounds = checked_bounds(output_bounds)
        self.plan: Design | None = None
        self._reads_space = space is None
        self.space: Any = None
        if space is not None:
            self.space = with_fixed_inputs(space.space if isinstance(space, Design) else space)
            self.encoding = Encoding(self.space, self.device)

    @torch.inference_mode(False)
    @torch.no_grad()
    def fit(
        self,
        x: Runs,
        y: Table | None = None,
        *,
        noise: Table | None = None,
        coarse: Emulator | tuple[Runs, Table] | None = None,
        names: Sequence[str] | None = None,
        progress: bool | None = None,
    ) -> Emulator:
        """Fit to the outputs ``(runs,)`` or ``(runs, k)`` of some runs.

        Args:
            x: a plan, points ``(runs, d)``, named columns, or a list of plans and of such points.
            y: NaN marks a failed run, which is left out. A fitted model also takes ``fit(y)``,
                as ``WindowGP`` does, for other outputs at the same runs.
            noise: the known standard deviation of the runs: one number, one for each run, or a
                table like ``y``. By default it is learned, and may vary over the inputs.
            coarse: the runs ``(x, y)`` of a cheaper simulator of the same outputs, or its fitted
                emulator. It is used as far as the evidence favours that.
            names: label the outputs in files. By default they are those of y's columns.
            progress: show a bar on a long fit, and the inputs' kinds if they were read off the
                runs. By default, only on a terminal.

        Returns:
            The emulator itself.

        Raises:
            ValueError: naming the row, if a run, its noise or its output cannot be used.

        Warns:
            UserWarning: if runs failed, are too few, or leave much of the space unseen.

        >>> import llhd
        >>> x = llhd.sample("lhd", 12, 1, seed=0)
        >>> gp = llhd.gp.Emulator(1, "rbf").fit(x, 3 * x[:, 0] ** 2)
        >>> gp.names
        ('y',)
        """
        if y is None:
            if self._fitted is None:
                raise InputError(
                    "give the runs and their outputs, as in fit(plan, y); it requires y to be "
                    "passed, but the target y is None"
                )
            y = cast(Table, x)
            encoding = self.encoding
            x = self.plan or as_columns(encoding.space, self._fitted.listed.points.cpu().numpy())
        else:
            given = None if self._reads_space else self.space
            encoding = encoding_for(given, x, _coarse_runs(coarse), self.device)
        plan = x if isinstance(x, Design) else None
        points = read_runs(encoding, x)
        require_same_rows(x, y, "x and y")
        values, labels = read_outputs(y, len(points), names, plan, self.device)
        stds = None if noise is None else read_noise(noise, y, values, labels, plan)
        below = None if coarse is None else self._coarse_fit(coarse, encoding, labels, progress)
        if encoding.slack and (progress or progress is None and sys.stderr.isatty()):
            print(summaries.of_inputs(encoding), file=sys.stderr)
        runs = RunTable(encoding, points, values, labels, plan, stds)
        warn_of_runs(encoding, points, values)
        self._adopt(fit_runs(runs, self._options(runs, progress), self.share, below))
        self._warn_of_caveat()
        return self

    @property
    def n_features_in_(self) -> int:
        """The number of inputs of the fit, under scikit-learn's name."""
        if self._fitted is None:
            raise AttributeError("n_features_in_ is set by fit")
        return self.encoding.space.d

    def _options(self, runs: RunTable, progress: bool | None) -> Options:
        if runs.stds is not None and self.nugget is not None:
            raise ValueError("noise= and nugget= both set the noise; leave one out")
        bounds = bounds_by_output(self.output_bounds, runs.values, runs.names)
        numeric = len(runs.encoding.numeric)
        return Options(self.family, self.nugget, numeric, self.seed, progress, bounds=bounds)

    def _coarse_fit(
        self, coarse: Any, encoding: Encoding, names: Sequence[str], progress: bool | None
    ) -> FittedGP:
        """The coarse simulator's fit, on this model's encoding and with its order of outputs."""
        if isinstance(coarse, Emulator):
            fitted = fitted_state(coarse)
            named = fitted.names != tuple(default_output_names(len(names)))
            alike = fitted.names == tuple(names) or not named and len(fitted.names) == len(names)
            if alike and fitted.encoding.space == encoding.space:
                return fitted_state(copy.deepcopy(coarse).to(self.device))
            y = dict(zip(fitted.names, fitted.outputs, strict=True)) if named else fitted.y
            coarse = _coarse_runs(coarse), y
        x, y = coarse
        plan = x if isinstance(x, Design) else None
        points = read_coarse_runs(encoding, x, self.seed)
        if plan is not None and plan.space.d < encoding.space.d:
            plan = None
        require_same_rows(x, y, "the coarse x and y")
        values = read_more_outputs(y, len(points), names, plan, self.device)
        runs = RunTable(encoding, points, values, tuple(names), plan)
        if not (~values.isnan()).any(0).all():
            raise ValueError("an output has no usable coarse run; leave it out, or add some")
        options = Options(None, None, len(encoding.numeric), self.seed, progress)
        return fit_runs(runs, options, None, None)

    @torch.inference_mode(False)
    @torch.no_grad()
    def add(
        self,
        x: Runs,
        y: Table,
        *,
        noise: Table | None = None,
        optimize: bool = True,
        progress: bool | None = None,
    ) -> Emulator:
        """Fit to the earlier runs and these. A coarse simulator stays in use.

        Beyond 100 runs it goes on from the fitted hyperparameters. It searches afresh once they
        have grown by a quarter since the last whole search, or if the new ones contradict the model
        or lie well beyond a space that was read off the runs.

        Args:
            x: the new runs, as in ``fit``.
            y: their outputs, as in ``fit``.
            noise: their known standard deviations. It is needed if the earlier runs had them.
            optimize: False keeps the hyperparameters and the transforms, and only solves again.
            progress: show a bar. By default, only on a terminal.

        Returns:
            The emulator itself.

        Raises:
            ValueError: without ``optimize``, if a new output lies where its transform is undefined.

        >>> len(gp.add([[0.5]], [0.75]).y)
        13
        """
        earlier = fitted_state(self)
        encoding = self.encoding
        points = read_runs(encoding, x)
        require_same_rows(x, y, "x and y")
        plan = x if isinstance(x, Design) else None
        values = read_more_outputs(y, len(points), self.names, plan, self.device)
        bounds_by_output(self.output_bounds, values, self.names)
        stds = earlier.listed.stds
        if (noise is None) != (stds is None):
            raise ValueError(
                "noise= must be given for all runs or for none; fit again to change that"
            )
        if stds is not None:
            stds = torch.cat([stds.T, read_noise(noise, y, values, self.names, plan)])
        points = torch.cat([earlier.listed.points, points])
        values = torch.cat([earlier.outputs.T, values])
        warn_of_outputs(values, self.names)
        runs = RunTable(encoding, points, values, self.names, None, stds)
        goes_on = updating.goes_on(earlier, runs, optimize)
        if encoding.slack and earlier.coarse is None and optimize:
            space = kinds.widened(encoding.space, points.cpu().numpy())
            goes_on &= updating.serves_as_start(earlier, space)
            encoding = Encoding(space, self.device, slack=encoding.slack, labels=encoding.labels)
            runs = runs._replace(encoding=encoding)
        options = self._options(runs, progress)
        warn_of_runs(encoding, points, values)
        if goes_on:
            self._adopt(update(earlier, runs, options, optimize))
        else:
            self._adopt(fit_runs(runs, options, self.share, earlier.coarse))
        self._warn_of_caveat()
        return self

    def suggest(
        self,
        n: int,
        *,
        where: Condition | None = None,
        near: Mapping[str, float] | float | None = None,
        inputs: Mapping[str, Any] | None = None,
        seed: int = 0,
    ) -> Any:
        """Choose the new runs that should lower the RMSE most, the most useful first.

        They keep away from regions where runs have failed, and for a noisy simulator they may
        repeat a run. For runs that matter to some measurements, use ``Posterior.suggest``.

        Args:
            n: how many.
            where: a condition that they must meet, as in ``auto_design``. Without one, and without
                given bounds, they keep to the region of the runs.
            near: by output, a limit. The runs are then those that narrow the probability of
                crossing it most, as ``llhd.propagate`` finds it.
            inputs: with ``near``, the inputs' distributions, as in ``llhd.propagate``.
            seed: chooses the candidates.

        Returns:
            Points ``(n, d)``, or with text categories a dict of columns. ``add`` takes either.

        Raises:
            ValueError: if too few points are allowed.

        >>> gp.suggest(3).shape
        torch.Size([3, 1])
        """
        fitted = fitted_state(self)
        found = self.accuracy()
        keep_to_runs = where is None and bool(fitted.encoding.slack) and found.over == "runs"
        asked = fitted, found.rmse.view(-1), n, seed, where
        if near is not None:
            points = active_learning.suggest_near(*asked, near, inputs or {})
        elif inputs is not None:
            raise ValueError("inputs= is for the probability of a limit; give near= too")
        else:
            points = active_learning.suggest(*asked, keep_to_runs)
        return as_given(self.encoding.space, points)

    @torch.inference_mode(False)
    @torch.no_grad()
    def sample(self, x: Table, n: int = 1, *, noise: bool = True, seed: int = 0) -> Tensor:
        """Draw the outputs at some points jointly.

        Each draw is one simulator that the runs allow, so a calculation that is repeated on each
        carries the emulator's error. For one point at a time, ``predict`` is enough.

        Args:
            x: points ``(q, d)`` in the user's units, or columns by name.
            n: the number of draws.
            noise: include the simulator's own noise, as in ``predict``.
            seed: fixes the draws.

        Returns:
            ``(n, q)`` for one output, and ``(n, q, k)`` for k.

        >>> gp.sample([0.2, 0.4, 0.6], 5).shape
        torch.Size([5, 3])
        """
        fitted = fitted_state(self)
        points = self.encoding.read(x, "x").detach()
        self._warn_of_queries(points, self.encoding.count_outside(points))
        return draws.sample(fitted, points, n, noise, seed)

    def summary(self) -> str:
        """Describe the fit.

        Returns:
            Text on what the inputs were taken for, what was chosen for each output, and the
            accuracy.

        >>> "kernel rbf" in gp.summary()
        True
        """
        fitted = fitted_state(self)
        inputs = summaries.of_inputs(fitted.encoding)
        return f"{inputs}\n{summaries.of_outputs(fitted, self.accuracy())}"

    def to_botorch(self) -> Any:
        """Hand the emulator to BoTorch, to find the best setting.

        Returns:
            A BoTorch model in the user's units, with a joint posterior and ``bounds``. It follows
            ``add``.

        Raises:
            ImportError: without the extra ``botorch``.

        >>> gp.to_botorch().posterior(x[:3]).mean.shape
        torch.Size([3, 1])
        """
        if not importlib.util.find_spec("botorch"):
            raise ImportError("to_botorch needs BoTorch; install llhd with the extra 'botorch'")
        from llhd.gp.analysis.botorch_model import BotorchModel

        return BotorchModel(self, partial(fitted_state, self))

    def _adopt(self, fitted: FittedGP) -> None:
        self.encoding = fitted.encoding
        self.plan = fitted.plan
        if self._reads_space:
            self.space = fitted.encoding.space
        self._fitted = fitted

    @torch.inference_mode(False)
    @torch.no_grad()
    def sensitivity(
        self, n: int | None = None, *, over: str | None = None, seed: int = 0
    ) -> Sensitivity:
        """Tell which inputs matter: by Sobol indices, and for dependent inputs by Shapley effects.

        Args:
            n: it takes about (d + 2)·n predictions. The default is 2¹⁵, or 2¹⁷ for a small
                emulator.
            over: ``"space"`` for independent inputs, as the space distributes them, or ``"runs"``
                for inputs that lie as the runs do. By default, what ``accuracy().over`` is.
            seed: chooses the points.

        Returns:
            A ``Sensitivity``.

        Warns:
            UserWarning: if the emulator is too poor for the indices to mean much.

        >>> round(float(gp.sensitivity(256).total), 1)
        1.0
        """
        fitted = fitted_state(self)
        accuracy = self.accuracy()
        rmse = accuracy.rmse.view(-1)
        over = choose(over or accuracy.over, ("space", "runs"), "over")
        if over == "runs":
            found = shapley.analyse(fitted, rmse, n, seed)
        else:
            if accuracy.over == "runs":
                rmse = rmse.maximum(assessment.rmse_over_space(fitted, as_rng(seed)))
            found = sobol.analyse(fitted, rmse, n, seed)
        self._warn_of_caveat()
        return found

    @property
    def overall(self) -> GlobalGP | None:
        """The global layer, for inspection. It is None if local windows do all the work."""
        return fitted_state(self).predictor.trend

    @property
    def shared(self) -> bool:
        """Whether the fitted outputs share kernels."""
        return fitted_state(self).predictor.shared

    @property
    def powers(self) -> tuple[float, ...]:
        """Each output's Box–Cox power, where 1 is no transform and 0 the logarithm."""
        return tuple(item.power for item in self.transform.scalings)

    @property
    def families(self) -> tuple[str, ...]:
        """Each output's kernel family."""
        predictor = fitted_state(self).predictor
        families = (predictor.trend or predictor.local_gp).covariance.families
        return tuple(families[k] for k in predictor.kernel_rows())

    @property
    def kernels(self) -> list[Kernel]:
        """The stationary part of each output's kernel, with its length scales, for reading."""
        if self._fitted is None:
            return []
        predictor = self._fitted.predictor
        covariance = (predictor.trend or predictor.local_gp).covariance
        kernels = list(map(_as_kernel, covariance.families, covariance.rate))
        return [kernels[k] for k in predictor.kernel_rows()]

    @torch.inference_mode(False)
    @torch.no_grad()
    def local_model(self, point: Table, output: int = 0) -> LocalModel:
        """Show the window behind one point's standard deviation.

        Args:
            point: one point ``(d,)``.
            output: the output's position.

        Returns:
            A ``LocalModel``, whose numbers are on the standardised scale.

        >>> len(gp.local_model([0.5]).rows)
        12
        """
        fitted = fitted_state(self)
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
        # Give the encoding's space, which has the names that the runs gave to the inputs.
        return {
            "space": None if self._reads_space else self.encoding.space,
            "kernel": self.family,
            "output_bounds": self.output_bounds,
            "nugget": self.nugget,
            "share": self.share,
            "seed": self.seed,
        }

    def _record(self) -> Record:
        header, arrays = records.describe(fitted_state(self))
        header |= {
            "class": "Emulator",
            "options": {key: value for key, value in self._arguments().items() if key != "space"},
            **assessment.describe(fitted_state(self).assessment),
            "labels": self.encoding.labels,
            "slack": self.encoding.slack,
            "reads space": self._reads_space,
        }
        try:
            header["inputs"] = describe_space(self.encoding.space)
            header["plan"] = None if self.plan is None else describe_plan(self.plan)
        except ValueError as error:  # a state_dict then relies on the space of its model
            header["unsaved"] = str(error)
        return header, arrays

    @classmethod
    def _blank(cls, header: dict[str, Any], device: Device) -> Emulator:
        return cls(rebuild_space(header["inputs"]), device=device)

    def _restore(
        self, header: dict[str, Any], arrays: dict[str, Tensor], kernel: Kernel | None
    ) -> None:
        space = rebuild_space(header["inputs"]) if "inputs" in header else self.space
        plan = self.plan if self._fitted is None else None  # a pickle brings any plan along
        labels = tuple(header.get("labels", ()))
        encoding = Encoding(space, self.device, slack=header.get("slack", 0.0), labels=labels)
        fitted = records.rebuild(header, arrays, encoding, plan)
        options = header["options"]
        self.space = space
        self._reads_space = header.get("reads space", False)
        self.family = options["kernel"]
        self.output_bounds = checked_bounds(options.get("output_bounds"))
        self.nugget = options["nugget"]
        self.seed = options["seed"]
        self.share = options.get("share")
        self._adopt(fitted)


def _coarse_runs(coarse: Any) -> Runs | None:
    if isinstance(coarse, Emulator):
        fitted = fitted_state(coarse)
        return as_columns(fitted.encoding.space, fitted.listed.points.cpu().numpy())
    if coarse is not None and not (isinstance(coarse, (tuple, list)) and len(coarse) == 2):
        raise TypeError("coarse must be the pair (x, y) of the coarse runs, or a fitted Emulator")
    return None if coarse is None else coarse[0]


def _as_kernel(family: str, rate: Tensor) -> Kernel:
    kernel = make_kernel(family, len(rate), rate.device)
    kernel.lengthscale = stretch(family, rate)
    return freeze(kernel)


Model.kinds["Emulator"] = Emulator
