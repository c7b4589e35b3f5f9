"""The model as a function of the parameters alone, at the settings of the measurements."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from llhd._device.budget import chunk_size
from llhd._statistics.surrogate import Surrogate
from llhd.calibration.problem.measurements import Measurements


class ForwardModel:
    """Parameters are ``(n, p)``, in the order of the inputs that are not controlled."""

    def __init__(self, surrogate: Surrogate, controlled: Sequence[str], settings: Tensor) -> None:
        self.surrogate = surrogate
        names = list(surrogate.inputs)
        self._controlled = [names.index(name) for name in controlled]
        self._inferred = [k for k, name in enumerate(names) if name not in controlled]
        distinct, place = np.unique(settings.cpu().numpy(), axis=0, return_inverse=True)
        #: The distinct settings, and each row's place among them.
        self.settings = torch.from_numpy(distinct).to(surrogate.device)
        self.place = torch.from_numpy(place.ravel()).to(surrogate.device)

    def points(self, parameters: Tensor) -> Tensor:
        """``(n, settings, d)``."""
        if not self._controlled:
            return parameters[:, None]
        points = parameters.new_empty(
            len(parameters), len(self.settings), len(self.surrogate.inputs)
        )
        points[:, :, self._inferred] = parameters[:, None]
        points[:, :, self._controlled] = self.settings
        return points

    def paired(self, parameters: Tensor, settings: np.ndarray) -> Tensor:
        """``(n, d)``: each set of parameters at the setting with its number."""
        points = parameters.new_empty(len(parameters), len(self.surrogate.inputs))
        points[:, self._inferred] = parameters
        points[:, self._controlled] = self.settings[settings]
        return points

    def chunks(self, values: Tensor) -> Iterator[Tensor]:
        """Its rows in parts whose predictions suit the cache."""
        entries = len(self.place) * len(self.surrogate.outputs)
        yield from values.split(max(16, chunk_size(values.device, entries, 2**18)))

    def by_row(self, parameters: Tensor) -> tuple[Tensor, Tensor | None]:
        """The means and the stds of their errors, ``(n, rows, K)``."""
        mean, std = self.surrogate.predict(self.points(parameters))
        if mean.shape[1] > len(self.settings):  # a function that returns every row
            return mean, std
        return mean[:, self.place], None if std is None else std[:, self.place]

    def measured(self, parameters: Tensor, found: Measurements) -> tuple[Tensor, Tensor | None]:
        """The means and stds ``(n, M)`` at the measurements."""
        mean, std = self.surrogate.predict(self.points(parameters))
        rows = found.row if mean.shape[1] > len(self.settings) else self.place[found.row]
        return mean[:, rows, found.output], None if std is None else std[:, rows, found.output]
