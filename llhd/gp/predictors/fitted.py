"""A fitted emulator's whole state, which is all that its helpers are given."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from llhd.designs.base import Design
from llhd.gp.data.encoding import Encoding
from llhd.gp.predictors.parts import Parts
from llhd.gp.state import State


def outputs_last(values: Tensor) -> Tensor:
    """From outputs first to outputs last, with no such axis for a single output."""
    return values[0] if len(values) == 1 else values.movedim(0, -1).contiguous()


class ListedRuns(State):
    """The ``points`` in the user's units, each run's ``site``, and each site's ``first`` run."""

    def __init__(self, points: Tensor, site: Tensor, first: Tensor) -> None:
        super().__init__()
        self.points = points
        self.site = site
        self.first = first


class FittedGP(State):
    """Inputs are encoded, the parts predict a standardised output, and a transform maps it back.

    ``y`` has the outputs last. ``runs`` is None where the plan alone tells them.
    """

    def __init__(
        self,
        encoding: Encoding,
        parts: Parts,
        y: Tensor,
        names: tuple[str, ...],
        plan: Design | None,
        runs: ListedRuns | None = None,
    ) -> None:
        super().__init__()
        self.encoding = encoding
        self.y = y
        self.names = names
        self.plan = plan
        self.runs = runs
        # One by one, so that they move with the module.
        self.transform = parts.transform
        self.overall = parts.overall
        self.layer = parts.layer
        self.gain = parts.gain
        self.exact = parts.exact
        self.extrapolation = parts.extrapolation

    @property
    def parts(self) -> Parts:
        layers = self.transform, self.overall, self.layer, self.gain, self.exact
        return Parts(*layers, extrapolation=self.extrapolation)

    @property
    def outputs(self) -> Tensor:
        """``(K, runs)``."""
        return self.y.view(len(self.y), -1).T

    @property
    def listed(self) -> ListedRuns:
        assert self.runs is not None, "only an Emulator lists its runs"
        return self.runs

    def predict(
        self,
        points: Tensor,
        *,
        std: bool,
        noise: bool,
        blend: bool = False,
        far: bool = False,
    ) -> tuple[Tensor, Any]:
        """The mean and std ``(K, q)`` in the user's units. ``far`` points may lie anywhere."""
        if not len(points):
            empty = points.new_empty(len(self.names), 0)
            return empty, empty
        unit = self.encoding(points)
        if far:  # far beyond any length scale, and safe to square
            unit = unit.clamp(-1e4, 1e4)
        inverse = self.transform.inverse if noise else self.transform.mean_response
        return inverse(*self.parts.moments(unit, std=std, noise=noise, blend=blend))

    def errors(self, rows: Tensor, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        """From standardised predictions at runs to errors and stds in the user's units."""
        predicted, spread = self.transform.inverse(mean, std)
        assert spread is not None
        errors = self.outputs[:, rows] - predicted
        return errors, spread.where(~errors.isnan(), torch.nan)
