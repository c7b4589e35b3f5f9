"""Stationary GPyTorch kernels as correlation functions on the unit cube."""

from __future__ import annotations

import copy
import math
from typing import Any

import torch
from gpytorch import constraints, kernels
from torch import Tensor

#: The built-in families from smooth to rough, with their Matérn ν.
FAMILIES = {"rbf": math.inf, "matern52": 2.5, "matern32": 1.5, "matern12": 0.5}
LN2 = math.log(2)
#: The range of the squared scaled distance: above 0 for the root, and short of denormal results.
SQUARE_RANGE = {"rbf": (0.0, 200.0)} | dict.fromkeys(list(FAMILIES)[1:], (1e-100, 200.0**2))


def make_kernel(family: str, d: int, device: torch.device) -> kernels.Kernel:
    """A built-in kernel, whose raw parameters are the logarithms of its d length scales."""
    with torch.device("cpu"):  # GPyTorch builds on the default device
        positive = constraints.Positive(transform=torch.exp, inv_transform=torch.log)
        options = {"ard_num_dims": d, "lengthscale_constraint": positive}
        if family == "rbf":
            kernel = kernels.RBFKernel(**options)
        else:
            kernel = kernels.MaternKernel(nu=FAMILIES[family], **options)
    return kernel.to(device=device, dtype=torch.float64)


def adopt(kernel: Any, d: int, device: torch.device) -> kernels.Kernel:
    """A float64 copy of the user's kernel, once it has proved to be stationary."""
    if not isinstance(kernel, kernels.Kernel):
        raise TypeError(f"kernel must be a GPyTorch kernel or one of {list(FAMILIES)}: {kernel!r}")
    kernel = copy.deepcopy(kernel).to(device=device, dtype=torch.float64)
    x = torch.arange(1, 6 * d + 1, dtype=torch.float64, device=device).sqrt().frac().view(6, d) / 3
    try:
        # GPyTorch's own is_stationary is unset for some stationary kernels, so measure it.
        with torch.no_grad():
            here, there = (kernel(x + shift).to_dense() for shift in (0, 0.3 + x[1]))
    except (RuntimeError, IndexError) as error:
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
    nu = getattr(kernel, "nu", math.inf)
    return next(name for name in FAMILIES if FAMILIES[name] == nu), kernel.lengthscale[0]


def stretch(family: str, lengthscale: Tensor) -> Tensor:
    """The factor on each input that puts the kernel in base 2, where the exponential is fastest."""
    rate = math.sqrt(0.5 / LN2) if family == "rbf" else math.sqrt(2 * FAMILIES[family]) / LN2
    return rate / lengthscale


def lift(x: Tensor, left: bool) -> Tensor:
    """Points ``(…, n, d + 2)`` such that lift(a, True)·lift(b, False)ᵀ = ‖a − b‖²."""
    square = x.square().sum(-1, keepdim=True)
    one = torch.ones_like(square)
    return torch.cat([x, square, one] if left else [-2 * x, one, square], -1)


def profile(family: str, square: Tensor) -> Tensor:
    """The correlation at squared stretched distances, in differentiable steps."""
    square = square.clamp(*SQUARE_RANGE[family])
    if family == "rbf":
        return torch.exp2(-square)
    distance = square.sqrt()
    decay = torch.exp2(-distance)
    if family == "matern12":
        return decay
    polynomial = 1 + LN2 * distance
    return decay * (polynomial + LN2**2 / 3 * square if family == "matern52" else polynomial)


def profile_(family: str, square: Tensor, spare: Tensor) -> Tensor:
    """``profile`` in place, with ``spare`` as its only other memory."""
    square.clamp_(*SQUARE_RANGE[family])
    if family == "rbf":
        return square.neg_().exp2_()
    # x·rsqrt(x) is twice as fast as sqrt(x).
    torch.addcmul(square.new_zeros(()), square, torch.rsqrt(square, out=spare), value=-1, out=spare)
    if family == "matern12":
        return torch.exp2(spare, out=square)
    if family == "matern32":
        return torch.exp2(spare, out=square).addcmul_(square, spare, value=-LN2)
    torch.add(spare, square, alpha=-LN2 / 3, out=square)
    spare.exp2_()
    return torch.addcmul(spare, spare, square, value=-LN2, out=square)


def correlation(kernel: kernels.Kernel, a: Tensor, b: Tensor) -> Tensor:
    """k(a, b)/k(0) for points ``(…, n, d)`` and ``(…, m, d)``. Differentiable."""
    known = family_of(kernel)
    if known is None:
        origin = a.new_zeros(1, a.shape[-1])
        return kernel(a, b).to_dense() / kernel(origin).to_dense()
    rate = stretch(*known)
    square = lift(a * rate, True) @ lift(b * rate, False).mT
    if a is b:
        square.diagonal(dim1=-2, dim2=-1).zero_()
    if square.requires_grad:
        return profile(known[0], square)
    return profile_(known[0], square, torch.empty_like(square))
