"""Joint draws of a fitted emulator's outputs.

Each point has the calibrated law of a prediction. Points have the correlations of the Gaussian
process, and outputs those of their leave-one-out errors.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import as_count, as_rng
from llhd._device.budget import chunk_size, require_memory
from llhd.gp.analysis.joint_posterior import Correlation
from llhd.gp.predictors.fitted import FittedGP, Request, outputs_last
from llhd.gp.validation.leave_one_out import output_factor

#: Up to this many distinct points are drawn jointly. The others are drawn conditional on those.
ANCHORS = 2000
#: The most runs that the correlations are conditioned on.
KNOWN = 4000


def sample(fitted: FittedGP, points: Tensor, n: int, noise: bool, seed: int) -> Tensor:
    n = as_count(n, "n")
    rng = as_rng(as_count(seed, "seed", 0))
    outputs = len(fitted.names)
    what = f"{n:,} draws at {len(points):,} points"
    require_memory(64 * n * len(points) * outputs, what, "ask for fewer", points.device)
    if not len(points):
        return outputs_last(points.new_empty(outputs, n, 0))
    unit = fitted.encoding(points).clamp(-1e4, 1e4)
    mean, own = fitted.predictor.moments(unit, std=True, noise=False, blend=False)
    assert own is not None
    factor = output_factor(fitted)

    def normals(count: int) -> Tensor:
        """Standard normal values ``(K, n, count)``, with the outputs' correlations."""
        independent = rng.standard_normal((factor.shape[1], n * count))
        return (factor @ torch.from_numpy(independent).to(unit)).view(outputs, n, count)

    distinct, place = np.unique(unit.cpu().numpy(), axis=0, return_inverse=True)
    order = rng.permutation(len(distinct))
    field = _correlated(fitted, unit.new_tensor(distinct[order]), normals)
    z = mean[:, None] + own[:, None] * field[..., np.argsort(order)[place.ravel()]]
    if noise:
        whole = fitted.predictor.moments(unit, std=True, noise=True, blend=False).std
        assert whole is not None
        z += (whole**2 - own**2).clamp(min=0).sqrt()[:, None] * normals(len(unit))
    request = Request(noise)
    side = fitted.transform, fitted.predictor.noise
    return outputs_last(request.answer(*side, unit, z.transpose(0, 1), None)[0].transpose(0, 1))


def _correlated(fitted: FittedGP, unit: Tensor, draw: Callable[[int], Tensor]) -> Tensor:
    """Standard normal values ``(K, n, q)``, with each kernel's correlations between the points."""
    kernel_of = fitted.predictor.kernel_rows()
    anchors = unit[:ANCHORS]
    at_anchors = draw(len(anchors))
    result = draw(len(unit))
    for kernel in sorted(set(kernel_of)):
        served = [k for k, own in enumerate(kernel_of) if own == kernel]
        correlations = Correlation(fitted, served[0]).around(anchors, KNOWN)
        values, vectors = torch.linalg.eigh(correlations(anchors))
        # The most negative eigenvalue measures the rounding, so smaller ones are dropped.
        kept = values > max(1e-10 * float(values[-1]), -2 * float(values[0]), 1e-12)
        whitening = vectors[:, kept] * values[kept].rsqrt()
        # Use the symmetric square root, so that outputs with similar kernels stay correlated.
        shared = at_anchors[served] @ vectors[:, kept]
        step = chunk_size(unit.device, KNOWN, 2**22)
        for at in range(0, len(unit), step):
            part = slice(at, at + step)
            loadings = correlations(unit[part]) @ whitening
            explained = loadings.square().sum(1)
            rest = (1 - explained).clamp(min=0).sqrt() * result[served, :, part]
            result[served, :, part] = shared @ loadings.T * explained.clamp(min=1).rsqrt() + rest
    return result
