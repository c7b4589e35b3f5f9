"""What both emulators share: predicting, judging, saving, and behaving as torch modules."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any, ClassVar, Literal, NamedTuple, overload

import gpytorch
import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from llhd._common.checks import Device, as_count, as_device, as_positive
from llhd._common.containers import Table, as_tensor, on_host
from llhd._statistics.surrogate import surrogate_of
from llhd._storage.archive import parsing, read_archive, write_archive
from llhd._storage.atomic import PathLike
from llhd.gp import old_pickles, statistics
from llhd.gp.analysis.active_learning import pick_among
from llhd.gp.analysis.error_shape import error_shape, stored_errors, understatement
from llhd.gp.analysis.sobol import Sensitivity, analyse
from llhd.gp.data.encoding import Encoding
from llhd.gp.data.transforms import OutputTransform
from llhd.gp.frozen.allowance import Allowance
from llhd.gp.frozen.copying import can_copy
from llhd.gp.frozen.model import FrozenEmulator, freeze, frozen_surrogate
from llhd.gp.predictors.fitted import FittedGP, outputs_last
from llhd.gp.predictors.local_gp import LocalGP
from llhd.gp.predictors.queries import CHECKED_QUERIES, Query
from llhd.gp.predictors.results import reach_of, warn_of_outside, warn_of_unlike
from llhd.gp.predictors.storage import Record
from llhd.gp.predictors.surrogate import EmulatorSurrogate
from llhd.gp.stored_module import StoredModule
from llhd.gp.validation import calibration, leave_one_out
from llhd.gp.validation.calibration import Accuracy, LeaveOneOut
from llhd.warnings import AccuracyWarning, warn

FORMAT = "llhd model"
VERSION = 5
#: The dicts in which torch keeps a module's children, to which a subclass may have added.
STORES = ("_modules", "_buffers", "_parameters")


class NotFittedError(RuntimeError, ValueError):
    """An emulator was asked for a result before ``fit``."""


@cache
def _also(*others: type) -> type[NotFittedError]:
    return type("NotFittedError", (NotFittedError, *others), {}) if others else NotFittedError


def _not_fitted(*kinds: type) -> NotFittedError:
    """It is scikit-learn's error too, for a program that has imported that."""
    theirs = getattr(sys.modules.get("sklearn.exceptions"), "NotFittedError", None)
    return _also(*([theirs] if theirs else kinds))("the emulator is not fitted; call fit first")


class LocalModel(NamedTuple):
    """The dense GP that predicts one query, on points scaled to the unit cube.

    Its covariance is ``variance · (kernel / kernel(0) + nugget · I)``.

    Attributes:
        rows: the numbers of its runs.
        kernel: a GPyTorch kernel.
        mean: its constant mean.
        variance: that of the process.
        nugget: the noise variance, as a share of that.
    """

    rows: Tensor
    kernel: Kernel
    mean: float
    variance: float
    nugget: float


class Model(StoredModule, gpytorch.Module, ABC):
    """The public interface to a ``FittedGP``, which is immutable and which a fit replaces whole."""

    #: The classes that a file can name.
    kinds: ClassVar[dict[str, type[Model]]] = {}
    encoding: Encoding
    plan: Any

    def __init__(self, nugget: float | None, seed: int, device: Device) -> None:
        super().__init__()
        # GPyTorch's hook refers back to the module, which would keep its factors alive after use.
        self._load_state_dict_pre_hooks.clear()
        self.device = as_device(device)
        self.seed = as_count(seed, "seed", 0)
        self.nugget = None if nugget is None else as_positive(nugget, "nugget")
        self._fitted: FittedGP | None = None

    @abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments, without the device."""

    @abstractmethod
    def _record(self) -> Record: ...

    @abstractmethod
    def _restore(
        self, header: dict[str, Any], arrays: dict[str, Tensor], kernel: Kernel | None
    ) -> None:
        """Become the fitted model of a record whose tensors are on this model's device."""

    @classmethod
    @abstractmethod
    def _blank(cls, header: dict[str, Any], device: Device) -> Model:
        """An unfitted model for a record."""

    @property
    def y(self) -> Tensor | None:
        """The runs' outputs, ``(runs,)`` or ``(runs, k)``. It is None before ``fit``."""
        return None if self._fitted is None else self._fitted.y

    @property
    def names(self) -> tuple[str, ...]:
        """The outputs' names."""
        return () if self._fitted is None else self._fitted.names

    @property
    def transform(self) -> OutputTransform:
        """The map from the outputs to the scale on which they are emulated."""
        if self._fitted is None:  # scikit-learn asks hasattr, which knows only this kind of error
            raise _not_fitted(AttributeError)
        return fitted_state(self).transform

    def __getattr__(self, name: str) -> Any:
        """A property's ``AttributeError`` ends up here, where torch would hide its cause."""
        own = getattr(type(self), name, None)
        return own.__get__(self) if isinstance(own, property) else super().__getattr__(name)

    @property
    def layer(self) -> LocalGP:
        """The local windows, for inspection."""
        return fitted_state(self).local_gp

    @property
    def held_out(self) -> tuple[Tensor, Tensor]:
        """Runs and their errors, for a plot just after the fit."""
        found = None if self._fitted is None else self._fitted.assessment
        if found is None or found.held_out is None:
            raise AttributeError("held-out errors are not saved with a model; use loo()")
        return found.held_out[:2]

    @overload
    def predict(self, x: Table, return_std: Literal[False] = ..., **options: bool) -> Tensor: ...
    @overload
    def predict(
        self, x: Table, return_std: Literal[True], **options: bool
    ) -> tuple[Tensor, Tensor]: ...
    @overload
    def predict(self, x: Table, return_std: bool, **options: bool) -> Any: ...

    def predict(  # type: ignore[misc]
        self,
        x: Table,
        return_std: bool = False,
        *,
        noise: bool = True,
        blend: bool = False,
        compiled: bool = False,
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Predict the outputs, differentiably. For millions of points, ``freeze`` first.

        Args:
            x: points ``(q, d)`` or ``(…, d)`` in the user's units, or columns by name.
            return_std: also give the standard deviation.
            noise: predict a new run, with the simulator's noise in the standard deviation. On a
                transformed output that is a median. False predicts the mean response.
            blend: hand over smoothly between windows, so that the mean and its gradient are
                continuous. It costs about three times as much.
            compiled: has no effect; large jobs always take the fused kernels.

        Returns:
            The mean, ``(q,)`` for one output and ``(q, k)`` for k, or the pair of mean and standard
            deviation.

        Raises:
            NotFittedError: before ``fit``.

        Warns:
            UserWarning: if points lie outside the bounds, or outside the region of the runs.

        >>> round(float(gp.predict([0.5])), 2)
        0.75
        """
        exporting = getattr(torch.compiler, "is_exporting", bool)()
        if torch.compiler.is_compiling() and not exporting:
            return torch.compiler.disable(self.predict)(x, return_std, noise=noise, blend=blend)
        if exporting or torch.jit.is_tracing():
            raise RuntimeError(
                "an emulator cannot be traced or exported, because the queries' values choose its "
                "windows; export gp.freeze()"
            )
        results = Query(fitted_state(self), return_std, noise, blend, None)(x)
        return (results[0], results[1]) if return_std else results[0]

    def interval(
        self, x: Table, level: float = 0.95, *, noise: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Find the interval that holds a share of new runs.

        Unlike mean ± 1.96·std, it is skewed as a transformed output is, and keeps to its bounds.

        Args:
            x: points ``(q, d)`` in the user's units, or columns by name.
            level: the share that it holds.
            noise: as in ``predict``.

        Returns:
            The low and the high end, each shaped as ``predict``'s result.

        >>> low, high = gp.interval([0.5])
        >>> bool(0.7 < low < high < 0.8)
        True
        """
        low, high = Query(fitted_state(self), True, noise, False, reach_of(level))(x)
        return low, high

    def _warn_of_queries(self, points: Tensor, outside: int) -> None:
        warn_of_outside(outside, len(points))
        if not outside:
            region = fitted_state(self).predictor.extrapolation
            warn_of_unlike(region, self.encoding, points, CHECKED_QUERIES)

    def forward(self, x: Table, **options: bool) -> torch.distributions.Normal:
        """Give the marginal normal law at each point, as ``gp(x)`` does.

        Args:
            x: points ``(q, d)`` in the user's units, or columns by name.
            options: ``noise`` and ``blend``, as in ``predict``.

        Returns:
            A ``torch.distributions.Normal``.

        >>> round(float(gp([0.5]).mean), 2)
        0.75
        """
        mean, std = self.predict(x, True, **options)
        return torch.distributions.Normal(mean, std, validate_args=False)

    def accuracy(self) -> Accuracy:
        """Tell the error to expect at new points, from runs that were held out.

        Where the runs fill only a part of the space, those are points like the runs. It cannot see
        a peak that no run has touched.

        Returns:
            An ``Accuracy``.

        >>> bool(gp.accuracy().rmse < 0.05)
        True
        """
        fitted = fitted_state(self)
        assert fitted.assessment is not None
        found = Accuracy(*(outputs_last(fitted.y.new_tensor(x)) for x in fitted.assessment[:2]))
        found.over = "runs" if fitted.assessment.like_runs else "space"
        return found

    @torch.inference_mode(False)
    @torch.no_grad()
    def sensitivity(self, n: int | None = None, *, seed: int = 0) -> Sensitivity:
        """Tell which inputs matter, by Sobol indices under the inputs' own distributions.

        Args:
            n: it takes (d + 2)·n predictions. The default is 2¹⁵, or 2¹⁷ for a small emulator.
            seed: chooses those points.

        Returns:
            A ``Sensitivity``. Its intervals hold as far as ``accuracy().rmse`` does.

        >>> import llhd
        >>> plan = llhd.repeated_design(200, 2, window=30, seed=0)
        >>> gp = llhd.gp.WindowGP(plan, "rbf").fit(plan.points().sum(1))
        >>> gp.sensitivity(2**12).total.round(decimals=1).tolist()
        [0.5, 0.5]
        """
        return analyse(fitted_state(self), self.accuracy().rmse.view(-1), n, seed)

    @torch.inference_mode(False)
    @torch.no_grad()
    def freeze(
        self,
        tolerance: float = 0.1,
        *,
        error: float | Sequence[float] | Mapping[str, float] | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> FrozenEmulator:
        """Make a much faster module for prediction alone, which also exports to ONNX.

        To optimise or to plan runs, keep to the model itself.

        Args:
            tolerance: its RMSE against the simulator is at most 1 + tolerance times this model's,
                as far as ``accuracy().rmse`` holds. Its ``report`` says what was measured.
            error: in place of that, the RMS gap to this model that you can afford, in the outputs'
                units: one for all, a list, or a dict by name. Any other output keeps the tolerance.
            seed: chooses the points that it is fitted and checked on.
            progress: show a bar. By default, only on a terminal.

        Returns:
            A ``FrozenEmulator``.

        Raises:
            ValueError: if a ``WindowGP`` cannot be frozen within the tolerance.

        Warns:
            UserWarning: if the result misses the tolerance.

        >>> round(float(gp.freeze().predict([0.5])), 2)
        0.75
        """
        seed = as_count(seed, "seed", 0)
        self.accuracy()
        fitted = fitted_state(self)
        allowance = Allowance.of(tolerance, error, fitted.names, self.device)
        if not can_copy(fitted):
            return self._freeze_stand_in(allowance, seed, progress)
        return freeze(fitted, stored_errors(fitted), allowance, seed, progress)

    def _freeze_stand_in(
        self, allowance: Allowance, seed: int, progress: bool | None
    ) -> FrozenEmulator:
        raise ValueError("the model has too many windows to freeze; fit fewer outputs at a time")

    def _warn_of_caveat(self) -> None:
        if caveat := fitted_state(self).caveat:
            warn(caveat, AccuracyWarning)

    @torch.inference_mode(False)
    @torch.no_grad()
    def loo(self, rows: Table | None = None) -> LeaveOneOut:
        """Compute leave-one-out errors in closed form.

        The hyperparameters and each window's mean stay as fitted. For the error at new points, ask
        ``accuracy``.

        Args:
            rows: the runs' numbers, or a mask. By default, all.

        Returns:
            A ``LeaveOneOut``.

        >>> gp.loo().errors.shape
        torch.Size([12])
        """
        fitted = fitted_state(self)
        runs = len(fitted.y)
        chosen = torch.arange(runs, device=self.device)
        if rows is not None:
            given = as_tensor(rows, "rows", self.device)
            mask = np.asarray(on_host(rows)).dtype == bool
            given = chosen[given.bool()].double() if mask and given.shape == (runs,) else given
            whole = (given == given.round().clamp(0, runs - 1)).all()
            if given.ndim != 1 or not len(given) or not whole:
                raise ValueError(f"rows must list whole numbers from 0 to {runs - 1}, or be a mask")
            chosen = given.long()
        errors, std = leave_one_out.errors_at(fitted, chosen)
        parts = errors, std, statistics.rms(errors), calibration.coverage(errors, std)
        return LeaveOneOut(*map(outputs_last, parts))

    def _one_point(self, point: Table) -> Tensor:
        fitted_state(self)
        unit = self.encoding(self.encoding.read(point, "point"))
        if len(unit) != 1:
            raise ValueError(f"give one point, not {len(unit)}")
        return unit

    def save(self, path: PathLike) -> None:
        """Write the runs, the hyperparameters and the calibration. No code is stored.

        Args:
            path: of the file, which is replaced as a whole or not at all.

        Raises:
            ValueError: if an input has a distribution that SciPy does not name.

        >>> gp.save("model.llhd")
        >>> llhd.gp.Emulator.load("model.llhd").predict(x).equal(gp.predict(x))
        True
        """
        fitted_state(self)
        header, arrays = self._record()
        if "unsaved" in header:
            raise ValueError(header["unsaved"])
        write_archive(path, FORMAT, VERSION, header, arrays)

    @classmethod
    def load(cls, path: PathLike, *, kernel: Kernel | None = None, device: Device = None) -> Any:
        """Read a saved ``Emulator`` or ``WindowGP``, whichever the file holds.

        Args:
            path: of the file.
            kernel: for a kernel class of your own, one of the same build. GPyTorch's RBF, Matérn,
                RQ, periodic, cosine, piecewise polynomial and spectral mixture kernels need none,
                nor do their sums, products and scalings.
            device: where the model goes.

        Returns:
            The fitted model.

        Raises:
            ValueError: if the file is damaged, of another kind, or from a newer release.

        >>> import llhd
        >>> x = llhd.sample("lhd", 12, 1, seed=0)
        >>> llhd.gp.Emulator(1, "rbf").fit(x, 3 * x[:, 0] ** 2).save("model.llhd")
        >>> round(float(llhd.gp.Emulator.load("model.llhd").predict([0.5])), 2)
        0.75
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

    def _kind(self) -> Any:
        """llhd's own class, of which this may be a user's subclass."""
        return next(kind for kind in self.kinds.values() if isinstance(self, kind))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds what a file does, so that it depends on no inner class."""
        arguments = self._arguments() | {"device": self.device}
        blank = self._kind()(**arguments)
        own = {*vars(blank), *blank._modules, "_fitted", "encoding", "start_kernel"} - {"training"}
        users = lambda store: {name: value for name, value in store.items() if name not in own}
        return {
            "version": VERSION,
            "arguments": arguments,
            "plan": self.plan,
            "record": None if self._fitted is None else self._record(),
            "attributes": users(vars(self)) | {name: users(vars(self)[name]) for name in STORES},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = old_pickles.upgraded(state) if "_modules" in state else state
        if state["version"] > VERSION:
            raise ValueError("this model was pickled by a newer llhd; upgrade llhd")
        arguments = state["arguments"]
        record = state["record"]
        if record is not None:  # torch.load may have moved its tensors
            arguments = arguments | {"device": record[1]["y"].device}
        self._kind().__init__(self, **arguments)
        self.plan = state["plan"]
        if record is not None:
            with torch.inference_mode(False), torch.no_grad():
                self._restore(record[0], record[1], self._template())
        for name, value in state["attributes"].items():
            self.__dict__[name] = vars(self)[name] | value if name in STORES else value

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        if self.y is not None:
            self._put_record(self._record(), destination, prefix)

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        header, arrays = self._take_record(state, prefix)
        if header and isinstance(self, self.kinds[header["class"]]):
            with torch.inference_mode(False), torch.no_grad():
                self._restore(header, arrays, self._template())
        elif header or self.y is not None and any(key.startswith(prefix) for key in state):
            raise RuntimeError(
                f"this is not the state_dict of a fitted {type(self).__name__}, and a part of a "
                "fit would corrupt it; use save() and load(), or the whole state_dict"
            )
        super()._load_from_state_dict(state, prefix, *rest)

    def _follow_training(self) -> None:
        """Solve again, if a user's training loop has changed the parameters."""

    def _template(self) -> Kernel | None:
        """A kernel like the one that a ``state_dict`` was fitted with, if it needs one."""
        return None


def fitted_state(model: Model) -> FittedGP:
    """The inner interface of an emulator: all that the rest of llhd may read of it."""
    if model._fitted is None:
        raise _not_fitted()
    model._follow_training()
    return model._fitted


@surrogate_of.register
def _as_surrogate(model: Model) -> EmulatorSurrogate:
    rmse = model.accuracy().rmse.view(-1)
    fitted = fitted_state(model)
    predictor = fitted.predictor
    return EmulatorSurrogate(
        fitted.encoding,
        fitted.names,
        lambda unit, std: predictor.moments(unit, std=std, noise=True, blend=False),
        fitted.transform,
        predictor.noise,
        predictor.extrapolation,
        error_shape(fitted),
        fitted.caveat,
        cache(partial(understatement, fitted)),
        rmse=rmse,
        pick=None if fitted.runs is None else partial(pick_among, fitted, rmse),
        frozen=(lambda: frozen_surrogate(model.freeze(progress=False)))
        if can_copy(fitted)
        else None,
    )
