"""The local layer: a Gaussian process in each window, with its calibrated variance."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from llhd._device.state import State, with_fields
from llhd._ops.window_sum import reference
from llhd._ops.window_sum.cache import PredictionCache
from llhd._ops.window_sum.operation import evaluate
from llhd.gp.kernels.covariance import Covariance
from llhd.gp.predictors import local_solve
from llhd.gp.predictors.local_solve import FEW_RUNS
from llhd.gp.predictors.solved_windows import Piece, SolvedWindows
from llhd.gp.windows.lattice import Windows


class Moments(NamedTuple):
    """A mean and a standard deviation, each ``(K, q)``."""

    mean: Tensor
    std: Tensor | None


@with_fields
class LocalGP(State):
    """Predicts standardised outputs at points of the unit cube.

    Attributes:
        process_variance: ``(K,)``, the process variance over the whole box.
        own_variance: whether a window with enough runs uses its own variance instead.
        calibration: ``(K,)``, the factor on the standard deviation.
        shrink: ``(K,)``, the factor on the variance between the runs, before noise is added.
        unresolved: ``(K,)``, the share of the nugget that is error and not the simulator's noise.
        even: ``(K,)``, 1 where a new run has the nugget's noise, and 0 where it has its own.
    """

    solved: SolvedWindows
    process_variance: Tensor
    own_variance: bool
    calibration: Tensor
    shrink: Tensor
    unresolved: Tensor
    even: Tensor

    @classmethod
    def of(
        cls, solved: SolvedWindows, process_variance: Tensor, own_variance: bool, **given: Tensor
    ) -> LocalGP:
        """The factors that are not ``given`` are neutral."""
        ones = torch.ones_like(process_variance)
        neutral = {"calibration": ones, "shrink": ones, "unresolved": 0 * ones, "even": ones}
        return cls(solved, process_variance, own_variance, **neutral | given)

    @property
    def windows(self) -> Windows:
        return self.solved.windows

    @property
    def covariance(self) -> Covariance:
        return self.solved.covariance

    @property
    def cache(self) -> PredictionCache | None:
        return self.solved.cache

    @property
    def y(self) -> Tensor:
        """The standardised values ``(K, sites)``."""
        return self.solved.y

    @property
    def noise(self) -> Tensor | None:
        """Each site's multiple ``(K, sites)`` of the nugget, or None if all are 1."""
        return self.solved.noise

    def window_variance(self, piece: Piece) -> Tensor:
        """The calibrated process variance ``(K, q)`` of each query's window."""
        process_variance = self.process_variance[piece.outputs, None]
        factor = self.calibration[piece.outputs, None]
        usable = piece.cache.usable
        variance = (factor**2 * process_variance).expand_as(usable)
        if self.own_variance:
            own = factor**2 * piece.cache.squares / usable
            variance = own.where(usable >= FEW_RUNS, process_variance.clamp(min=1))
        return variance[:, piece.window]

    def roughness(self, unit: Tensor) -> Tensor | None:
        """The variance ``(K, q)`` of each point's window, if the windows are stored."""
        if self.cache is None:
            return None
        variance = self.cache.squares / self.cache.usable.clamp(min=1)
        return variance[:, self.windows.slots(self.windows.locate(unit))]

    def predict(self, unit: Tensor, *, std: bool, noise: bool, blend: bool = False) -> Moments:
        if not blend:
            return self.predict_in(unit, self.windows.locate(unit.detach()), std=std, noise=noise)
        index, corners, shares = self.windows.blend(unit)
        parts = self.predict_in(unit[index], corners, std=std, noise=noise)
        mean, *rest = (_sum_by(index, p * shares, len(unit)) for p in parts if p is not None)
        return Moments(mean, rest[0] if rest else None)

    def predict_in(self, unit: Tensor, corners: Tensor, *, std: bool, noise: bool) -> Moments:
        """Predict each point from the window with the given corner."""
        order, pieces = self.solved.pieces(corners, std)
        local = (unit - self.windows.centres(corners)).index_select(0, order)
        results = unit.new_empty(1 + std, len(self.y), len(unit))
        for piece in pieces:
            covariance = self.covariance[piece.outputs]
            x = local[piece.queries]
            features = covariance.features(x) if std else None
            total, explained = evaluate(
                covariance, piece.cache, covariance.coordinates(x), piece.window, features
            )
            results[0, piece.outputs, piece.queries] = total + piece.cache.constant[:, piece.window]
            if features is not None and explained is not None:
                left = (1 + features.square().sum(-1) - explained).clamp(min=0)
                share = self.even.maximum(self.unresolved) if noise else self.unresolved
                nugget = covariance.nugget * share[piece.outputs]
                left = left * self.shrink[piece.outputs, None] + nugget[:, None]
                variance = left * self.window_variance(piece)
                # The floor keeps the root's gradient finite.
                root = variance.clamp(min=1e-300).sqrt() * (variance > 0)
                results[1, piece.outputs, piece.queries] = root
        results = torch.empty_like(results).index_copy_(2, order, results)
        return Moments(results[0], results[1] if std else None)

    @torch.no_grad()
    def leave_one_out(self, runs: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
        """For runs at these points: the value less its prediction, and that one's std."""
        corners = self.windows.locate(unit)
        order, pieces = self.solved.pieces(corners, True)
        parts = zip(runs[order].split(2048), corners[order].split(2048), strict=True)
        matches = [(self.windows.rows(where) == run[:, None]).max(1) for run, where in parts]
        found, column = (torch.cat(part) for part in zip(*matches, strict=True))
        results = unit.new_empty(2, len(self.y), len(runs))
        for piece in pieces:
            weight = piece.cache.weights[:, piece.window, column[piece.queries]]
            precision = self._precision(piece, column[piece.queries])
            nugget = self.covariance.nugget[piece.outputs, None]
            if not self.covariance.width:  # a leave-one-out precision is at least the prior's
                precision = precision.clamp(min=1 / (1 + nugget))
            share = (
                1 if self.noise is None else self.noise[piece.outputs, runs[order][piece.queries]]
            )
            left = (1 / precision - share * nugget).clamp(min=0) * self.shrink[piece.outputs, None]
            std = ((left + share * nugget) * self.window_variance(piece)).sqrt()
            results[:, piece.outputs, piece.queries] = torch.stack([weight / precision, std])
        results = results.where(found & ~self.y[:, runs[order]].isnan(), torch.nan)
        errors, std = torch.empty_like(results).index_copy_(2, order, results)
        return errors, std

    def _precision(self, piece: Piece, column: Tensor) -> Tensor:
        """Diagonal entries of K⁻¹, computed as eᵀK⁻¹e for unit vectors e."""
        outputs, _, m = piece.cache.weights.shape
        places = torch.arange(m, device=column.device)

        def unit_rows(items: Tensor, kinds: Tensor) -> tuple[Tensor, Tensor]:
            rows = (column[items][..., None] == places).double().expand(outputs, -1, -1, -1)
            return rows, rows[..., 0].flatten(1)

        features = self.y.new_zeros(outputs, len(column), self.covariance.width)
        precision = reference.by_tiles(unit_rows, piece.cache, piece.window, features)[1]
        assert precision is not None
        return precision

    def window_scales(self, corners: Tensor) -> tuple[Tensor, Tensor]:
        """The constant mean and the calibrated process variance ``(K, W)`` of these windows."""
        order, pieces = self.solved.pieces(corners, False)
        results = self.y.new_empty(2, len(self.y), len(corners))
        for piece in pieces:
            results[0, piece.outputs, piece.queries] = piece.cache.constant[:, piece.window]
            results[1, piece.outputs, piece.queries] = self.window_variance(piece)
        constant, variance = torch.empty_like(results).index_copy_(2, order, results)
        return constant, variance

    def window_at(self, unit: Tensor, output: int) -> tuple[Tensor, float, float]:
        """The usable runs, the mean and the process variance behind one point's prediction."""
        corner = self.windows.locate(unit)
        output = range(len(self.y))[output]
        block = local_solve.Block(slice(output, output + 1), slice(0, 1), [1], 0)
        cache = self.solved.solve(corner, block, False)
        piece = Piece(cache, block.outputs, slice(1), corner[0, :1] * 0)
        rows = self.windows.rows(corner)[0]
        usable = rows[~self.y[output, rows].isnan()]
        return usable, float(piece.cache.constant), float(self.window_variance(piece))


def _sum_by(index: Tensor, values: Tensor, count: int) -> Tensor:
    """Sums ``(K, count)`` by ``index``. Unlike ``index_add_``, it is reproducible on CUDA."""
    return values.new_zeros(count, len(values)).index_put((index,), values.T, accumulate=True).T
