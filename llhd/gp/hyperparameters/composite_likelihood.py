"""Hyperparameters from the composite likelihood of a sample of windows."""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy import optimize
from torch import Tensor

from llhd._ops.families import FAMILIES
from llhd._ops.stationary import squared_distances, stretch
from llhd.gp import linalg
from llhd.gp.kernels.gpytorch_kernels import correlation, family_of, log_prior, make_kernel

MIN_NUGGET = 1e-13
MAX_NUGGET = 1e3
#: The search stops after this many evaluations, or once a step gains less than this per run.
MAX_EVALUATIONS = 60
TOLERANCE = 2e-4
#: In the likelihood, a window's variance counts as at least this share of the mean variance.
FLOOR = 1e-4
#: Length scales below the lattice's spacing must lower the expected RMSE by this factor.
ALIAS_MARGIN = 1.5


class Sample(NamedTuple):
    """Translated windows: their shared points ``(m, d)`` and their outputs ``(W, m)``."""

    offsets: Tensor
    y: Tensor


class Fit(NamedTuple):
    kernel: Kernel
    nugget: float
    #: The negative log likelihood per run, less a constant.
    value: float


class Diagnostics(NamedTuple):
    #: The process variance, pooled over the sample.
    variance: float
    #: The expected mean square error: the larger of the leave-one-out error and the posterior
    #: variance between the runs. The second is larger when the kernel follows the lattice's lines.
    error: float
    #: The factor on the standard deviation that fits a normal law to those errors.
    calibration: float


def choose_kernel(
    samples: Sequence[Sample], width: float, nugget: float | None, family: str | None = None
) -> Fit:
    """The best built-in kernel, or the best fit of ``family``, for windows of this width."""

    def search(shortest: float | None) -> tuple[Fit, float]:
        best = fit_family(family or "matern52", samples, width, nugget, None, shortest)
        error = diagnose(best, samples).error
        # Try a smoother kernel, or else a rougher one, by the error to expect.
        for other in () if family else ("rbf", "matern32"):
            trial = fit_family(other, samples, width, nugget, best, shortest)
            trial_error = diagnose(trial, samples).error
            if trial_error < error:
                return trial, trial_error
        return best, error

    best, error = search(None)
    m, d = samples[0].offsets.shape
    spacing = float(samples[0].offsets.abs().amax(0).log().mean().exp()) * 2 / m ** (1 / d)
    if d > 1 and best.kernel.lengthscale.min() < spacing:
        # A lattice aliases detail finer than its spacing. Such short length scales can fit the runs
        # and miss the points between them, so they must clearly beat one shared, longer scale.
        shared, shared_error = search(spacing)
        if shared_error < ALIAS_MARGIN**2 * error:
            return shared
    return best


def fit_family(
    family: str,
    samples: Sequence[Sample],
    width: float,
    nugget: float | None,
    near: Fit | None = None,
    shortest: float | None = None,
) -> Fit:
    """Fit a built-in kernel for windows of this width, starting ``near`` another's fit.

    With ``shortest``, all inputs share one length scale that is no shorter.
    """
    offsets = samples[0].offsets
    d = offsets.shape[1]
    scales = 1 if shortest else d
    kernel = make_kernel(family, scales, offsets.device)
    with torch.no_grad():
        if near is None:
            kernel.raw_lengthscale.fill_(math.log(0.4 * width * math.sqrt(d)))
        else:  # a smoother kernel needs shorter scales
            start = near.kernel.raw_lengthscale[:, :scales]
            kernel.raw_lengthscale.copy_(start + (-0.8 if family == "rbf" else 0.3))
    bounds = math.log(shortest or width / 1e3), math.log(width * 1e3)
    fit = maximise(
        kernel, samples, nugget, near.nugget if near else 0.1 if shortest else 1e-4, bounds
    )
    full = make_kernel(family, d, offsets.device)
    with torch.no_grad():
        full.raw_lengthscale.copy_(kernel.raw_lengthscale)
    return fit._replace(kernel=full)


def fit_custom(
    kernel: Kernel, samples: Sequence[Sample], width: float, nugget: float | None
) -> Fit:
    """The better of two fits: from the kernel's own length scales, and from ones that suit the
    window.
    """
    suited = copy.deepcopy(kernel)
    given = False
    for part in suited.modules():
        raw = getattr(part, "raw_lengthscale", None)
        if raw is not None and raw.requires_grad:
            given |= bool(raw.any())  # GPyTorch's default is 0
            with contextlib.suppress(RuntimeError):  # unless a constraint forbids it
                part.lengthscale = torch.full_like(
                    raw, 0.3 * width * samples[0].offsets.shape[1] ** 0.5
                )
    starts = [copy.deepcopy(kernel), suited] if given else [suited]
    fits = [maximise(start, samples, nugget, 1e-4, (-30.0, 1e3)) for start in starts]
    return min(fits, key=lambda fit: fit.value)


def maximise(
    kernel: Kernel,
    samples: Sequence[Sample],
    nugget: float | None,
    first_nugget: float,
    bounds: tuple[float, float],
) -> Fit:
    """L-BFGS-B over the kernel's raw parameters, in place, and the nugget unless it is given."""
    parameters = [p for p in kernel.parameters() if p.requires_grad]
    # The log nugget ranges over 30 and a log length scale over a few, so it is scaled down.
    unit = 4.0
    start = np.r_[
        *(p.detach().cpu().numpy().ravel() for p in parameters), math.log(first_nugget) / unit
    ]
    limits = [bounds] * (len(start) - 1) + [
        (math.log(MIN_NUGGET) / unit, math.log(MAX_NUGGET) / unit)
    ]
    seen: list[tuple[float, np.ndarray]] = []

    def assign(x: np.ndarray) -> float:
        with torch.no_grad():
            at = 0
            for p in parameters:
                p.copy_(torch.from_numpy(x[at : at + p.numel()]).view(p.shape))
                at += p.numel()
        return math.exp(unit * x[-1]) if nugget is None else nugget

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        if len(seen) >= MAX_EVALUATIONS:
            raise StopIteration
        present = assign(x)
        try:
            value, gradient, by_nugget = negative_log_likelihood(
                kernel, present, samples, parameters
            )
        except linalg.NumericalError:
            if not seen:
                raise
            value = seen[0][0] + 10
            gradient = np.zeros(len(x) - 1)
            by_nugget = 0.0
        seen.append((value, x.copy()))
        return value, np.r_[gradient, unit * present * by_nugget if nugget is None else 0.0]

    accepted = [math.inf] * 2

    def stop_when_flat(intermediate_result: optimize.OptimizeResult) -> None:
        accepted.append(intermediate_result.fun)
        if accepted[-3] - accepted[-1] < TOLERANCE:
            raise StopIteration

    with contextlib.suppress(StopIteration):
        optimize.minimize(
            objective,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=limits,
            callback=stop_when_flat,
            options={"maxls": 6, "gtol": 1e-3},
        )
    value, x = min(seen, key=lambda pair: pair[0])
    return Fit(kernel, assign(x), value)


def negative_log_likelihood(
    kernel: Kernel, nugget: float, samples: Sequence[Sample], parameters: Sequence[Tensor]
) -> tuple[float, np.ndarray, float]:
    """The profile likelihood per run, and its gradients by the parameters and by the nugget.

    The gradient by the matrix is ½Σ(K⁻¹ − ααᵀ/σ²) in closed form. Autograd takes it from there to
    the kernel's parameters, and never goes through the factorisation.
    """
    with torch.enable_grad():
        matrices = [_linearised(kernel, s.offsets) for s in samples]
        prior = log_prior(kernel, samples[0].y.device)
    lowers = [linalg.cholesky(matrix, nugget) for matrix, _, _ in matrices]
    solved = [linalg.solve(lower, s.y) for lower, s in zip(lowers, samples, strict=True)]
    count = torch.cat([part.usable for part in solved])
    squares = torch.cat([part.squares for part in solved])
    runs = float(count.sum())
    variance = squares / count.clamp(min=1) + FLOOR * squares.sum() / runs + 1e-300
    # The derivative of Σ count·log(variance) by each window's sum of squares.
    precision = 1 / variance + FLOOR * (count / variance).sum() / runs
    value = float((count * variance.log()).sum())
    by_nugget = 0.0
    pairing = -2 * prior
    precisions = precision.split([len(sample.y) for sample in samples])
    for (_, inner, rate), lower, part, sample, own in zip(
        matrices, lowers, solved, samples, precisions, strict=True
    ):
        value += float(2 * len(sample.y) * lower.diagonal().log().sum() + part.log_det.sum())
        by_matrix = torch.cholesky_inverse(lower).mT
        by_matrix.addmm_(part.weights.T * own, part.weights, beta=len(sample.y), alpha=-1)
        lost = part.repairs.flatten(0, 1)
        by_matrix.addmm_(lost.T, lost, alpha=-1)
        by_nugget += float(by_matrix.trace())
        with torch.enable_grad():
            pairing = pairing + inner.flatten() @ by_matrix.mul_(rate).flatten()
    gradient = np.zeros(0)
    if parameters:
        found = torch.autograd.grad(pairing, list(parameters), materialize_grads=True)
        gradient = torch.cat([g.flatten() for g in found]).cpu().numpy()
    value -= 2 * float(torch.as_tensor(prior, device="cpu").detach())
    if not (math.isfinite(value) and np.isfinite(gradient).all()):
        raise linalg.NumericalError("the likelihood is not finite; check the kernel's parameters")
    return value / (2 * runs), gradient / (2 * runs), by_nugget / (2 * runs)


def _linearised(kernel: Kernel, points: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
    """The kernel matrix K, a matrix M that autograd follows, and the elementwise dK/dM."""
    known = family_of(kernel)
    if known is None:
        matrix = correlation(kernel, points, points)
        return matrix.detach().clone(), matrix, 1.0
    z = points * stretch(*known)
    square = squared_distances(z, z)
    matrix, by_matrix = FAMILIES[known[0]].profile_and_derivative_(square.detach().clone())
    return matrix, square, by_matrix.fill_diagonal_(0.0)


@torch.no_grad()
def diagnose(fit: Fit, samples: Sequence[Sample]) -> Diagnostics:
    errors = []
    scores = []
    gaps = []
    squares = 0.0
    runs = 0
    for offsets, y in samples:
        lower = linalg.cholesky(correlation(fit.kernel, offsets, offsets), fit.nugget)
        part = linalg.solve(lower, y)
        precision = linalg.inverse_diagonal(lower, part.repairs)
        variance = (part.squares / part.usable.clamp(min=1))[:, None]
        errors.append((part.weights / precision)[~y.isnan()])
        scores.append((part.weights / (precision * variance).sqrt())[~y.isnan() & (variance > 0)])
        gaps.append(variance.mean() * _variance_between(fit, offsets, lower))
        squares = squares + float(part.squares.sum())
        runs = runs + int(part.usable.sum())
    score = torch.cat(scores).abs()
    # Match the 90% quantile: a higher one would let a few sharp peaks widen every interval. Under
    # 200 runs that quantile is too noisy to use.
    calibration = float(score.quantile(0.9)) / 1.645 if len(score) >= 200 else 1.0
    error = float(torch.cat(errors).square().mean().maximum(torch.stack(gaps).mean()))
    return Diagnostics(squares / max(runs, 1), error, calibration or 1.0)


def _variance_between(fit: Fit, offsets: Tensor, lower: Tensor) -> Tensor:
    """The mean share of the process variance that is left at random points of the window."""
    low, high = offsets.aminmax(dim=0)
    points = low + (high - low) * low.new_tensor(np.random.default_rng(0).random((256, len(low))))
    known = linalg.whiten(lower, correlation(fit.kernel, points, offsets)).square().sum(1)
    return (1 - known).clamp(min=0).mean() + fit.nugget
