"""Answering a user's queries with a fitted model, in chunks, with or without derivatives."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from llhd._common.containers import Table, as_rows, in_forward_mode, is_symbolic, with_flat_batch
from llhd._device.budget import chunk_size
from llhd._device.streaming import streamed
from llhd._ops.row_wise import RowWise
from llhd.gp.predictors.fitted import FittedGP
from llhd.gp.predictors.results import gathered, unflattened, warn_of_outside, warn_of_unlike

#: The most queries of a call that are checked against the runs' region.
CHECKED_QUERIES = 2048
#: Autograd keeps about this many tensors of the size of the kernel rows.
KEPT_ROWS = 6
#: Up to this many queries keep their graph, which is quicker than predicting them twice.
FEW = 1024


@dataclass(frozen=True)
class Query:
    """Its arguments are those of ``FittedGP.predict``."""

    fitted: FittedGP
    std: bool
    noise: bool
    blend: bool
    reach: float | None

    def __call__(self, x: Table) -> list[Tensor]:
        x, leading = with_flat_batch(x)
        is_vmapped = isinstance(x, Tensor) and is_symbolic(x)
        return unflattened(self._vmapped(x) if is_vmapped else self.checked(x), leading)

    def checked(self, x: Table) -> list[Tensor]:
        encoding = self.fitted.encoding
        points = encoding.read(x, "x", move=False)
        outside = encoding.count_outside(points.detach())
        step = self._backward_step()
        if torch.is_grad_enabled() and points.requires_grad and len(points) > min(step, FEW):
            # The backward pass predicts each chunk again, so that no chunk's graph is kept.
            joined = lambda rows: torch.stack(self._in_chunks(rows, bool(outside)), 1)
            results = list(RowWise(joined, joined, step)(points).unbind(1))
        else:
            results = self._in_chunks(points, bool(outside))
        warn_of_outside(outside, len(points))
        if not outside:
            warn_of_unlike(self.fitted.predictor.extrapolation, encoding, points, CHECKED_QUERIES)
        return results

    def _vmapped(self, x: Tensor) -> list[Tensor]:
        """The queries' values choose their windows, so ``RowWise`` first takes off the batch."""
        if in_forward_mode(x):
            raise RuntimeError(
                "under vmap an emulator has no forward mode; use jacrev, or freeze()"
            )
        read = lambda rows: self.fitted.encoding.read(rows, "x", move=False)
        values = lambda rows: torch.stack(self.checked(rows), 1)
        quiet = lambda rows: torch.stack(self._in_chunks(read(rows), True), 1)
        rows = as_rows(x.double(), self.fitted.encoding.space.d, "x")
        return list(RowWise(values, quiet, self._backward_step())(rows).unbind(1))

    def _in_chunks(self, points: Tensor, far: bool) -> list[Tensor]:
        step = self._step()
        tracked = torch.is_grad_enabled() and points.requires_grad
        # Windows solved in inference mode could not serve a later gradient.
        with torch.inference_mode(False), torch.set_grad_enabled(tracked):
            parts = (
                self.fitted.predict(
                    chunk,
                    std=self.std,
                    noise=self.noise,
                    blend=self.blend,
                    far=far,
                    reach=self.reach,
                )[: 1 + self.std]
                for chunk in streamed(points, step, self.fitted.y.device)
            )
            return gathered(parts, len(points), tracked or len(points) <= step)

    def _step(self) -> int:
        fitted = self.fitted
        local_gp, device = fitted.local_gp, fitted.y.device
        width = len(local_gp.y) * len(fitted.encoding.inputs) + 4 * len(fitted.names)
        step = chunk_size(device, width * (4 if self.blend else 1), 2**23)
        if self.std and local_gp.solved.has_factors:  # keep the additive term's features in cache
            features = len(local_gp.covariance) * local_gp.covariance.width
            step = min(step, chunk_size(device, features, 2**21))
        return step

    def _backward_step(self) -> int:
        """The queries whose graph fits in a chunk. A fused mean keeps no kernel row."""
        predictor = self.fitted.predictor
        covariance, trend = predictor.local_gp.covariance, predictor.trend
        row = 4 * len(self.fitted.encoding.inputs) + covariance.width
        if self.std or not covariance.fusible:
            row += predictor.local_gp.windows.m * (4 if self.blend else 1)
        if trend is not None and predictor.shared:
            row += trend.cache.points.shape[-1]
        entries = KEPT_ROWS * (len(covariance) * row + len(self.fitted.names))
        return max(256, chunk_size(self.fitted.y.device, entries, 2**23))
