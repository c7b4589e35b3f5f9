"""Stationary GPyTorch kernels as correlation functions on the unit cube."""

from __future__ import annotations

import copy
import math
from typing import Any

import torch
from gpytorch import constraints, kernels
from torch import Tensor

from llhd._checks import raise_if_out_of_memory

#: The built-in families from smooth to rough, with their Matérn ν.
FAMILIES = {"rbf": math.inf, "matern52": 2.5, "matern32": 1.5, "matern12": 0.5}
#: The emulator also has the inverse multiquadric, which is smooth and forgives nearby poles.
CODES = {name: code for code, name in enumerate((*FAMILIES, "imq"))}
LN2 = math.log(2)
#: The range of the squared scaled distance: above 0 for the root, and short of denormal results.
SQUARE_RANGE = {"rbf": (0.0, 200.0)} | dict.fromkeys(list(FAMILIES)[1:], (1e-100, 200.0**2))
SQUARE_RANGE["imq"] = (0.0, 1e300)
#: Below this distance a Matérn kernel is summed as a series, whose derivatives hold at 0.
NEAR = 0.02


def make_kernel(family: str, d: int, device: torch.device) -> kernels.Kernel:
    """A built-in kernel, whose raw parameters are the logarithms of its d length scales."""
    with torch.device("cpu"):  # GPyTorch builds on the default device
        positive = constraints.Positive(transform=torch.exp, inv_transform=torch.log)
        options = {"ard_num_dims": d, "lengthscale_constraint": positive}
        if family == "rbf":
            kernel = kernels.RBFKernel(**options)
        elif family == "imq":
            kernel = kernels.RQKernel(**options).double().initialize(alpha=0.5)
        else:
            kernel = kernels.MaternKernel(nu=FAMILIES[family], **options)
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
        raise TypeError(f"kernel must be a GPyTorch kernel or one of {list(FAMILIES)}: {kernel!r}")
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
    nu = getattr(kernel, "nu", math.inf)
    return next(name for name in FAMILIES if FAMILIES[name] == nu), kernel.lengthscale[0]


def stretch(family: str, lengthscale: Tensor) -> Tensor:
    """The factor on each input that puts the kernel in base 2, where the exponential is fastest."""
    if family == "imq":
        return 1 / lengthscale
    rate = math.sqrt(0.5 / LN2) if family == "rbf" else math.sqrt(2 * FAMILIES[family]) / LN2
    return rate / lengthscale


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """``(…, n, m)`` between points ``(…, n, d)`` and ``(…, m, d)``, by one matrix product."""
    same = a is b
    # From a point among them, so that the squares cancel as little as they can.
    origin = b[..., : min(32, b.shape[-2]), :].detach().mean(-2, keepdim=True)
    a, b = a - origin, b - origin
    left, right = (x.square().sum(-1, keepdim=True) for x in (a, b))
    a = torch.cat([a, left, torch.ones_like(left)], -1)
    square = a @ torch.cat([-2 * b, torch.ones_like(right), right], -1).mT
    if same:
        square.diagonal(dim1=-2, dim2=-1).zero_()
    return square


def profile(family: str, square: Tensor) -> Tensor:
    """The correlation at squared stretched distances, in differentiable steps."""
    low, high = SQUARE_RANGE[family]
    # Rounding may put a square below 0, where a clamp would cut its derivatives off.
    if family == "rbf":
        return torch.exp2(-square.clamp(max=high))
    if family == "imq":
        return torch.rsqrt(1 + square)
    r = LN2 * square.clamp(low, high).sqrt()
    if family == "matern12":
        return torch.exp(-r)
    s = LN2**2 * square
    if family == "matern32":
        far = (1 + r) * torch.exp(-r)
        near = 1 - s / 2 + s * (r / 3 + s * (-1 / 8 + r / 30 + s * (-1 / 144 + r / 840 - s / 5760)))
    else:
        far = (1 + r + r * r / 3) * torch.exp(-r)
        near = 1 - s / 6 + s * s * (1 / 24 - r / 45 + s * (1 / 144 - r / 630 + s / 3456))
    return near.where(r < NEAR, far)


def profile_and_slope(family: str, square: Tensor) -> tuple[Tensor, Tensor]:
    """The correlation and its derivative by ``square``, which is overwritten."""
    square.clamp_(*SQUARE_RANGE[family])
    if family == "rbf":
        value = square.neg_().exp2_()
        return value, -LN2 * value
    if family == "imq":
        value = square.add_(1).rsqrt_()
        return value, value.pow(3).mul_(-0.5)
    r = square.sqrt_().mul_(LN2)
    decay = torch.neg(r).exp_()
    if family == "matern12":
        return decay, (decay / r.clamp_(min=1e-7)).mul_(-(LN2**2) / 2)
    smooth = torch.addcmul(decay, r, decay)
    if family == "matern32":
        return smooth, decay.mul_(-(LN2**2) / 2)
    return decay.mul_(r).mul_(r).div_(3).add_(smooth), smooth.mul_(-(LN2**2) / 6)


def profile_of(family: str, square: Tensor) -> Tensor:
    """``profile``, overwriting ``square`` unless it carries derivatives."""
    if carries_derivatives(square):
        return profile(family, square)
    return profile_(family, square, torch.empty_like(square))


def carries_derivatives(tensor: Tensor) -> bool:
    """In reverse or in forward mode."""
    if tensor.requires_grad or torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        return True
    return torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None


def profile_(family: str, square: Tensor, spare: Tensor) -> Tensor:
    """``profile`` in place, with ``spare`` as its only other memory."""
    square.clamp_(*SQUARE_RANGE[family])
    if family == "rbf":
        return square.neg_().exp2_()
    if family == "imq":
        return square.add_(1).rsqrt_()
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
    # GPyTorch's distances have no second derivative at 0, so there it comes from either side.
    step = 1e-5
    touching = squared_distances(a.detach(), b) < (step / 10) ** 2
    beside = (between(a + step) + between(a - step)) / 2
    return (beside + (plain - beside).detach()).where(touching, plain)
