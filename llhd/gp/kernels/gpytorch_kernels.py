"""GPyTorch's kernels as correlation functions on the unit cube."""

from __future__ import annotations

import copy
import math
from typing import Any

import torch
from gpytorch import constraints, kernels
from torch import Tensor

from llhd._common.checks import raise_if_out_of_memory
from llhd._common.containers import carries_derivatives
from llhd._ops.families import BY_SMOOTHNESS, FAMILIES
from llhd._ops.stationary import profile_of, squared_distances, stretch


def make_kernel(family: str, d: int, device: torch.device) -> kernels.Kernel:
    """A built-in kernel, whose raw parameters are the logarithms of its d length scales."""
    with torch.device("cpu"):  # GPyTorch builds on the default device
        positive = constraints.Positive(transform=torch.exp, inv_transform=torch.log)
        kernel = FAMILIES[family].as_gpytorch(ard_num_dims=d, lengthscale_constraint=positive)
    return kernel.to(device=device, dtype=torch.float64)


def freeze(kernel: kernels.Kernel) -> kernels.Kernel:
    """Make a fitted kernel read-only, and note what a later fit from it may change again."""
    for part in kernel.modules():
        free = [name for name, p in part.named_parameters(recurse=False) if p.requires_grad]
        part.fitted_parameters = [*getattr(part, "fitted_parameters", ()), *free]
    return kernel.requires_grad_(False)


def thaw(kernel: kernels.Kernel) -> kernels.Kernel:
    """Undo ``freeze``. What the user froze before the fit stays frozen."""
    for part in kernel.modules():
        for name in part.__dict__.pop("fitted_parameters", ()):
            part.get_parameter(name).requires_grad_()
    return kernel


def adopt(kernel: Any, d: int, device: torch.device) -> kernels.Kernel:
    """A float64 copy of the user's kernel, once it has proved to be stationary."""
    if not isinstance(kernel, kernels.Kernel):
        names = list(BY_SMOOTHNESS.values())
        raise TypeError(f"kernel must be a GPyTorch kernel or one of {names}: {kernel!r}")
    kernel = thaw(copy.deepcopy(kernel)).to(device=device, dtype=torch.float64)
    x = torch.arange(1, 6 * d + 1, dtype=torch.float64, device=device).sqrt().frac().view(6, d) / 3
    try:
        # GPyTorch's own is_stationary is unset for some stationary kernels, so measure it.
        with torch.no_grad():
            here, there = (kernel(x + shift).to_dense() for shift in (0, 0.3 + x[1]))
    except (RuntimeError, IndexError) as error:
        raise_if_out_of_memory(error)
        raise ValueError(f"the kernel does not accept {d} inputs: {error}") from None
    if here.shape != (6, 6):
        raise ValueError("the kernel must have no batch shape and give one value per pair")
    if not torch.allclose(here, there, rtol=0, atol=1e-6 * float(here.abs().max())):
        raise ValueError(
            f"{type(kernel).__name__} is not stationary, so windows cannot share a factor; "
            "use a kernel of x − x′ alone, such as RBFKernel or MaternKernel"
        )
    return kernel


def family_of(kernel: kernels.Kernel) -> tuple[str, Tensor] | None:
    """The family and length scales ``(d,)`` or ``(1,)``, if the fast formulas apply."""
    while type(kernel) is kernels.ScaleKernel and kernel.active_dims is None:
        kernel = kernel.base_kernel
    if type(kernel) not in (kernels.RBFKernel, kernels.MaternKernel):
        return None
    if kernel.active_dims is not None:
        return None
    return BY_SMOOTHNESS[getattr(kernel, "nu", math.inf)], kernel.lengthscale[0]


def correlation(kernel: kernels.Kernel, a: Tensor, b: Tensor) -> Tensor:
    """k(a, b)/k(0) for points ``(…, n, d)`` and ``(…, m, d)``. Differentiable."""
    known = family_of(kernel)
    if known is None:
        return _custom_correlation(kernel, a, b)
    rate = stretch(*known)
    z = a * rate
    return profile_of(known[0], squared_distances(z, z if a is b else b * rate))


def _custom_correlation(kernel: kernels.Kernel, a: Tensor, b: Tensor) -> Tensor:
    def between(left: Tensor) -> Tensor:
        return kernel(left, b).to_dense() / kernel(a.new_zeros(1, a.shape[-1])).to_dense()

    plain = between(a)
    if not carries_derivatives(a) or a is b:
        return plain
    # GPyTorch's distance has no second derivative at 0, so take the derivatives from both sides.
    step = 1e-5
    touching = squared_distances(a.detach(), b) < (step / 10) ** 2
    beside = (between(a + step) + between(a - step)) / 2
    return (beside + (plain - beside).detach()).where(touching, plain)
