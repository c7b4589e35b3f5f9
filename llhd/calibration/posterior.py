"""The result of a calibration, as users meet it."""

from __future__ import annotations

import importlib.util
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import Device, as_device, check_level
from llhd._common.containers import Table, on_host
from llhd._storage.archive import parsing, read_archive, write_archive
from llhd._storage.atomic import PathLike
from llhd.calibration import draws, predictive, summaries
from llhd.calibration.problem import measurements
from llhd.calibration.problem.forward import ForwardModel
from llhd.calibration.problem.functions import FunctionSurrogate
from llhd.calibration.problem.statement import own_surrogate
from llhd.calibration.record import FORMAT, VERSION, Record

#: The chains that ArviZ is given.
CHAINS = 4


class Posterior:
    """Equally weighted draws of the parameters, as ``llhd.calibrate`` and ``load`` make them.

    Attributes:
        samples: by name, a tensor ``(draws,)`` for each parameter and each inferred noise. Text
            categories are an array of strings.
        converged: whether the sampler has. It does not say that the model fits.
        effective_draws: by name, how many independent draws they are worth.
        warnings: the texts of those that the calibration gave.

    >>> import llhd
    >>> data = {"t": [1, 2, 3], "y": [2.1, 3.9, 6.0]}
    >>> posterior = llhd.calibrate(lambda t, a: a * t, data, noise=0.1, prior={"a": (0, 5)}, seed=0)
    >>> posterior.predict({"t": [4]}).round()
    tensor([8.], dtype=torch.float64)
    """

    def __init__(self, record: Record, forward: ForwardModel | None) -> None:
        self._record = record
        self._forward = forward
        self.samples: dict[str, Any] = measurements.by_name(record.values, record.axes)
        self.converged = record.verdict.converged
        self.effective_draws = dict(zip(self.samples, record.verdict.effective_draws, strict=True))
        self.warnings = tuple(record.verdict.warnings)

    def summary(self) -> str:
        """Describe the draws.

        Returns:
            A table of each parameter's mean, standard deviation and quantiles, and any warnings.

        >>> import llhd
        >>> data = {"t": [1, 2, 3], "y": [2.1, 3.9, 6.0]}
        >>> line = lambda t, a: a * t
        >>> posterior = llhd.calibrate(line, data, noise=0.1, prior={"a": (0, 5)}, seed=0)
        >>> text = posterior.summary()
        """
        return summaries.of_posterior(self._record)

    def predict(
        self, x: Table | None = None, return_std: bool = False, *, noise: bool = True
    ) -> Any:
        """The mean of the model's outputs over the posterior.

        Args:
            x: the controlled inputs, as columns by name or ``(q, c)``. By default the data's rows.
            return_std: also give the standard deviation, which counts the surrogate's error.
            noise: predict a new measurement. False predicts the model's value.

        Returns:
            ``(q,)`` for one output and ``(q, k)`` for k, or a pair of them.

        Raises:
            ValueError: if the posterior was loaded without its model, or x lacks an input.

        >>> import llhd
        >>> data = {"t": [1, 2, 3], "y": [2.1, 3.9, 6.0]}
        >>> line = lambda t, a: a * t
        >>> posterior = llhd.calibrate(line, data, noise=0.1, prior={"a": (0, 5)}, seed=0)
        >>> posterior.predict({"t": [4]}).round().tolist()
        [8.0]
        """
        moments = lambda values: torch.stack([values.mean(0), values.std(0)])
        mean, std = self._reduced(x, noise, moments).squeeze(2)
        return (mean, std) if return_std else mean

    def interval(
        self, x: Table | None = None, level: float = 0.95, *, noise: bool = True
    ) -> tuple[Tensor, Tensor]:
        """The central interval of the predictions.

        Args:
            x: as in ``predict``.
            level: the share that it holds.
            noise: as in ``predict``.

        Returns:
            The low and the high end, each shaped as ``predict``'s result.

        >>> import llhd
        >>> data = {"t": [1, 2, 3], "y": [2.1, 3.9, 6.0]}
        >>> line = lambda t, a: a * t
        >>> posterior = llhd.calibrate(line, data, noise=0.1, prior={"a": (0, 5)}, seed=0)
        >>> low, high = posterior.interval({"t": [4]})
        >>> bool(low < 8 < high)
        True
        """
        check_level(level)
        ends = lambda values: predictive.quantiles(values, [(1 - level) / 2, (1 + level) / 2])
        low, high = self._reduced(x, noise, ends).squeeze(2)
        return low, high

    @torch.no_grad()
    def _reduced(self, x: Table | None, noise: bool, reduce: Callable[[Tensor], Tensor]) -> Tensor:
        settings = None if x is None else self._settings(x)
        return predictive.in_parts(self._record, self._require_model(), settings, noise, reduce)

    def _settings(self, x: Table) -> Tensor | None:
        names = self._record.measurements.controlled
        if not names:
            raise ValueError("the data have no controlled input to predict at; leave x out")
        columns = measurements.as_table(x, names)
        rows = len(next(iter(columns.values())))
        known = self._record.measurements.settings
        inputs = self._record.inputs
        held = measurements.by_name(known[:1], {name: inputs[name] for name in names})
        for k, name in enumerate(names):
            if name not in columns and not (known[:, k] == known[0, k]).all():
                raise ValueError(f"x has no column {name}; give {measurements.listed(names)}")
            columns.setdefault(name, np.array(held[name].tolist() * rows))
        return measurements.read_settings(
            {n: columns[n] for n in names}, inputs, np.ones(rows, bool)
        )

    def _require_model(self) -> ForwardModel:
        if self._forward is None:
            raise ValueError(
                "this posterior has no model; load it with Posterior.load(path, model)"
            )
        return self._forward

    @torch.no_grad()
    def suggest(self, n: int, *, seed: int = 0) -> Any:
        """New runs of the simulator within the posterior, at the settings that were measured.

        An ``Emulator`` picks those that lower its error there most. For other models they are
        spread out.

        Args:
            n: how many.
            seed: chooses the candidates.

        Returns:
            Points ``(n, d)`` of all the model's inputs, or with text categories a dict of columns.

        >>> import llhd
        >>> data = {"t": [1, 2, 3], "y": [2.1, 3.9, 6.0]}
        >>> line = lambda t, a: a * t
        >>> posterior = llhd.calibrate(line, data, noise=0.1, prior={"a": (0, 5)}, seed=0)
        >>> len(posterior.suggest(5))
        5
        """
        parameters = self._record.values[:, : len(self._record.parameters)]
        return draws.suggest(self._require_model(), parameters, n, seed)

    @cached_property
    @torch.no_grad()
    def _bands(self) -> Tensor:
        return predictive.bands(self._record, self._require_model())

    def to_arviz(self) -> Any:
        """Hand the draws to ArviZ, which must be installed.

        Returns:
            Its container, with the draws in four chains and the observed data. A text category is
            its place in the list, since ArviZ needs numbers.

        >>> import llhd
        >>> data = {"t": [1, 2, 3], "y": [2.1, 3.9, 6.0]}
        >>> line = lambda t, a: a * t
        >>> posterior = llhd.calibrate(line, data, noise=0.1, prior={"a": (0, 5)}, seed=0)
        >>> posterior.to_arviz().posterior["a"].dims
        ('chain', 'draw')
        """
        if not importlib.util.find_spec("arviz"):
            raise ImportError("to_arviz needs ArviZ; install llhd with the extra 'arviz'")
        import arviz

        length = len(self._record.values) // CHAINS
        pairs = zip(self.samples.items(), self._record.values.T, strict=True)
        numbers = {name: x if isinstance(x, Tensor) else place for (name, x), place in pairs}
        chains = {n: on_host(x)[: CHAINS * length].reshape(CHAINS, -1) for n, x in numbers.items()}
        found = self._record.measurements
        observed = {
            self._record.outputs[k]: on_host(found.values[found.output == k])
            for k in found.output.unique().tolist()
        }
        groups: dict[str, Any] = {"posterior": chains, "observed_data": observed}
        is_early = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if is_early else arviz.from_dict(groups)

    def save(self, path: PathLike) -> None:
        """Write the draws, the measurements and the fit. The model is not stored.

        Args:
            path: of the file, which is replaced as a whole or not at all.

        >>> import llhd
        >>> data = {"t": [1, 2, 3], "y": [2.1, 3.9, 6.0]}
        >>> line = lambda t, a: a * t
        >>> posterior = llhd.calibrate(line, data, noise=0.1, prior={"a": (0, 5)}, seed=0)
        >>> posterior.save("posterior.llhd")
        """
        state = self.__getstate__()
        write_archive(path, FORMAT, VERSION, state["header"], state["arrays"])

    @classmethod
    def load(cls, path: PathLike, model: Any = None, *, device: Device = None) -> Posterior:
        """Read what ``save`` wrote.

        Args:
            path: of the file.
            model: the one that was calibrated. ``predict``, ``interval`` and ``suggest`` need it.
            device: for the draws, unless the model has its own.

        Returns:
            The posterior.

        Raises:
            ValueError: if the file is damaged, or the model has other inputs or outputs.

        >>> import llhd
        >>> data = {"t": [1, 2, 3], "y": [2.1, 3.9, 6.0]}
        >>> line = lambda t, a: a * t
        >>> posterior = llhd.calibrate(line, data, noise=0.1, prior={"a": (0, 5)}, seed=0)
        >>> posterior.save("posterior.llhd")
        >>> list(llhd.calibration.Posterior.load("posterior.llhd", line).samples)
        ['a']
        """
        header, arrays = read_archive(path, FORMAT, VERSION)
        surrogate = None if model is None else own_surrogate(model)
        where = as_device(device) if surrogate is None else surrogate.device
        posterior = cls.__new__(cls)
        with parsing(path):
            posterior._restore(header, arrays, where)
        if model is None:
            return posterior
        record = posterior._record
        found = record.measurements
        surrogate = surrogate or FunctionSurrogate(
            model, record.inputs, record.outputs, len(found.settings), where
        )
        if (list(surrogate.inputs), surrogate.outputs) != (list(record.inputs), record.outputs):
            raise ValueError(f"{path} is of a model with other inputs or outputs; pass that one")
        posterior._forward = ForwardModel(surrogate, found.controlled, found.settings)
        return posterior

    def _restore(self, header: dict[str, Any], arrays: dict[str, Tensor], where: Any) -> None:
        Posterior.__init__(self, Record.rebuild(header, arrays, where), None)
        vars(self)["_bands"] = arrays["bands"].to(where)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds what a file does."""
        header, arrays = self._record.describe()
        return {"version": VERSION, "header": header, "arrays": arrays | {"bands": self._bands}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > VERSION:
            raise ValueError("this posterior was pickled by a newer llhd; upgrade llhd")
        self._restore(state["header"], state["arrays"], state["arrays"]["draws"].device)

    def __repr__(self) -> str:
        return f"Posterior({len(self._record.values):,} draws of {', '.join(self.samples)})"


def record_of(posterior: Posterior) -> Record:
    """The inner interface of a posterior, for the plots and the command."""
    return posterior._record


def bands_of(posterior: Posterior) -> Tensor:
    """``(5, M)``: the 95% band of new data around that of the model, around their median."""
    return posterior._bands
