"""The windows of a ``WindowGP`` in GPyTorch's terms: a joint law, a likelihood, a batch model.

Windows are independent, and each has its own constant mean and its own process variance.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel
from linear_operator import to_linear_operator
from torch import Tensor

from llhd._device.budget import chunk_size, require_memory
from llhd.gp import linalg
from llhd.gp.analysis.joint_posterior import ROUNDING
from llhd.gp.data.encoding import Encoding
from llhd.gp.kernels.gpytorch_kernels import correlation, log_prior, thaw
from llhd.gp.predictors.fitted import FittedGP
from llhd.gp.predictors.local_solve import FEW_RUNS
from llhd.gp.windows.lattice import Windows


def normal_law(means: Tensor, covariances: Tensor) -> MultivariateNormal:
    """Of k independent outputs at q points, from ``(…, k, q)`` and ``(…, k, q, q)``."""
    pairs = zip(means.unbind(-2), covariances.unbind(-3), strict=True)
    laws = [MultivariateNormal(mean, to_linear_operator(matrix)) for mean, matrix in pairs]
    return laws[0] if len(laws) == 1 else MultitaskMultivariateNormal.from_independent_mvns(laws)


def posterior(
    fitted: FittedGP, unit: Tensor, mean: Tensor, std: Tensor, noise: bool
) -> MultivariateNormal:
    """The law with these marginals ``(K, q)``, and each window's posterior correlations."""
    local_gp = fitted.local_gp
    windows, covariance = local_gp.windows, local_gp.covariance
    what = f"the joint law of {len(unit):,} points"
    require_memory(24 * std.numel() * len(unit), what, "use predict, or fewer", unit.device)
    order, corners, counts = windows.group(windows.locate(unit.detach()))
    matrices = std.new_zeros(*std.shape, len(unit))
    for own, corner in zip(order.split(counts.tolist()), corners.split(1), strict=True):
        identity = torch.eye(len(own), dtype=unit.dtype, device=unit.device)
        blocks = identity.expand(len(std), -1, -1)
        if len(own) > 1:
            runs = windows.offsets(windows.keys(corner))[0]
            x = unit[own] - windows.centres(corner)
            # A failed run counts as one with an enormous noise.
            nugget = covariance.nugget[:, None].clamp(min=ROUNDING)
            failed = local_gp.y[:, windows.rows(corner)[0]].isnan()
            lower = linalg.cholesky(covariance.matrix(runs), nugget + 1e30 * failed)
            known = linalg.whiten(lower, covariance.between(x, runs))
            ridge = noise * covariance.nugget[:, None, None] + ROUNDING / 10
            left = covariance.matrix(x) - known @ known.mT + ridge * identity
            scale = left.diagonal(dim1=1, dim2=2).rsqrt()
            blocks = left * scale[:, None] * scale[..., None]
        matrices[:, own[:, None], own] = blocks
    return normal_law(mean, matrices * std[:, None] * std[..., None])


def _by_classes(windows: Windows, corners: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Blocks of C classes of W windows: their points ``(C, m, d)`` and runs ``(C, W, m)``."""
    bounds = corners.new_tensor(windows.classes(corners))
    sizes = bounds.diff()
    for size in sizes.unique().tolist():
        step = chunk_size(corners.device, windows.m * max(windows.m, size), 2**20)
        for first in bounds[:-1][sizes == size].split(step):
            places = first[:, None] + torch.arange(size, device=corners.device)
            rows = windows.rows(corners[places.flatten()]).unflatten(0, places.shape)
            yield windows.offsets(windows.keys(corners[first])), rows


def log_marginal_likelihood(
    fitted: FittedGP, kernels: Sequence[Kernel], log_nuggets: Tensor, corners: Tensor
) -> Tensor:
    """Σ log N(y | μ, c²σ²(K + nugget·I)) over the windows, in the user's units, plus any priors.

    μ and σ² are each window's best, and c is the calibration. The gradient by K is
    −½·Σ(K⁻¹ − ααᵀ/σ²), so autograd only has to follow one block's kernel matrices at a time.
    """
    local_gp = fitted.local_gp
    total = log_nuggets.new_zeros(())
    for k, kernel in enumerate(kernels):
        nugget = log_nuggets[k].exp()
        scale = (local_gp.calibration[k] * fitted.transform.spread[k, 0]) ** 2
        leaves = [p for p in (*kernel.parameters(), log_nuggets) if p.requires_grad]
        total = total + log_prior(kernel, corners.device)
        for points, rows in _by_classes(local_gp.windows, corners):
            matrix = correlation(kernel, points, points)
            with torch.no_grad():
                lower = linalg.cholesky(matrix.clone(), nugget)
                found = linalg.solve(lower, local_gp.y[k, rows])
                variance = found.squares / found.usable
                # A constant window has no density.
                counts = (found.usable >= FEW_RUNS) & (variance > 0)
                log_det = 2 * lower.diagonal(dim1=1, dim2=2).log().sum(1, True) + found.log_det
                by_run = (2 * math.pi * scale * variance).log() + local_gp.calibration[k] ** -2
                value = (found.usable * by_run + log_det).where(counts, 0.0).sum()
            total = total - value / 2
            if not (torch.is_grad_enabled() and leaves):
                continue
            with torch.no_grad():
                weights = found.weights * variance.rsqrt().where(counts, 0.0)[..., None]
                lost = (found.repairs * counts[..., None, None]).flatten(1, 2)
                both = torch.cat([weights, lost], 1)
                by_matrix = torch.cholesky_inverse(lower) * counts.sum(1)[:, None, None]
                by_matrix.baddbmm_(both.mT, both, alpha=-1)
            trace = by_matrix.diagonal(dim1=1, dim2=2).sum()
            pairing = (matrix * by_matrix).sum() + log_nuggets[k].exp() * trace
            gradients = torch.autograd.grad(-pairing / 2, leaves, materialize_grads=True)
            for leaf, gradient in zip(leaves, gradients, strict=True):
                total = total + ((leaf - leaf.detach()) * gradient).sum()
    return total


class _ByOutput(Kernel):
    """One kernel for each entry of the first batch axis."""

    def __init__(self, kernels: Sequence[Kernel]) -> None:
        super().__init__()
        self.kernels = torch.nn.ModuleList(kernels)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        parts = zip(self.kernels, x1, x2, strict=True)
        return torch.stack([kernel(a, b, diag=diag).to_dense() for kernel, a, b in parts])


class WindowBatch(gpytorch.models.ExactGP):
    """A plain batch ``ExactGP``, with the batch shape ``(windows,)`` or ``(outputs, windows)``.

    Its inputs and outputs are in the user's units.
    """

    def __init__(
        self, fitted: FittedGP, kernels: Sequence[Kernel], points: Tensor, corners: Tensor
    ) -> None:
        local_gp, transform = fitted.local_gp, fitted.transform
        rows = local_gp.windows.rows(corners)
        constant, variance = local_gp.window_scales(corners)
        constant = transform.centre + transform.spread * constant
        variance = (transform.spread**2 * variance).clamp(min=1e-300)
        noise = variance * local_gp.covariance.nugget[:, None]
        x, y = points[rows].expand(len(kernels), -1, -1, -1), fitted.outputs[:, rows]
        origin = points.new_zeros(1, points.shape[1])
        at_zero = torch.cat([kernel(origin).to_dense() for kernel in kernels]).detach()
        own = [thaw(copy.deepcopy(kernel)) for kernel in kernels]
        parts = x, y, constant, variance / at_zero, noise[..., None]
        x, y, constant, variance, noise = (part[0] for part in parts) if len(own) == 1 else parts
        shape = {"batch_shape": constant.shape}
        positive = lambda: gpytorch.constraints.Positive(torch.exp, torch.log)
        with torch.device("cpu"):  # GPyTorch builds on the default device
            likelihood = gpytorch.likelihoods.GaussianLikelihood(None, positive(), **shape)
            mean = gpytorch.means.ConstantMean(**shape)
            base = own[0] if len(own) == 1 else _ByOutput(own)
            kernel = gpytorch.kernels.ScaleKernel(base, None, positive(), **shape)
        likelihood.to(y).noise = noise
        if (failed := y.isnan()).any():  # a failed run counts as one with an enormous noise
            noise = noise + 1e20 * variance[..., None] * failed
            with gpytorch.settings.min_fixed_noise(double_value=0.0):
                likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise)
        super().__init__(x, y.where(~failed, constant[..., None]), likelihood)
        self.mean_module, self.covar_module = mean.to(y), kernel.to(y)
        self.mean_module.constant, self.covar_module.outputscale = constant, variance
        self.encoding: Encoding = copy.deepcopy(fitted.encoding)
        self.eval()

    def forward(self, x: Tensor) -> MultivariateNormal:
        unit = self.encoding(x.flatten(0, -2)).view_as(x)
        return MultivariateNormal(self.mean_module(unit), self.covar_module(unit))
