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
from llhd._ops.dispatch import made_up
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
    """A float64 copy of the user's kernel, once it has proved to have one variance everywhere."""
    if not isinstance(kernel, kernels.Kernel):
        names = list(BY_SMOOTHNESS.values())
        raise TypeError(f"kernel must be a GPyTorch kernel or one of {names}: {kernel!r}")
    kernel = thaw(copy.deepcopy(kernel)).to(device=device, dtype=torch.float64)
    if len(kernel.batch_shape) > 1:
        raise ValueError("the kernel's batch shape must be (outputs,), or it must have none")
    try:
        variances = _at_two_places(kernel, d, device).diagonal(dim1=-2, dim2=-1)
    except (RuntimeError, IndexError) as error:
        raise_if_out_of_memory(error)
        raise ValueError(f"the kernel does not accept {d} inputs: {error}") from None
    if variances.shape != (2, *kernel.batch_shape, 6):
        raise ValueError("the kernel must give one value per pair of points")
    if not torch.allclose(variances, variances[:1, ..., :1], rtol=1e-6, atol=0):
        raise ValueError(
            f"{type(kernel).__name__} is not stationary, and its variance is not constant; use a "
            "kernel such as RBFKernel or MaternKernel, of the inputs or of a network's features"
        )
    return kernel


@torch.no_grad()
def _at_two_places(kernel: kernels.Kernel, d: int, device: torch.device) -> Tensor:
    """The kernel's matrices on six points, and on a translate of them."""
    x = made_up(device, 6, d) / 3
    return torch.stack([kernel(x + shift).to_dense() for shift in (0, 0.3 + x[1])])


def is_stationary(kernel: Any, d: int, device: torch.device) -> bool:
    """Whether it depends on x − x′ alone, so that translated windows can share a factor.

    GPyTorch's own flag is unset for some such kernels, so this measures it. The parameters are
    moved first, since a deep kernel may start out as stationary.
    """
    if not isinstance(kernel, kernels.Kernel):
        return True
    moved = copy.deepcopy(kernel).to(device)
    for parameter in moved.parameters():
        parameter.detach().add_(made_up(device, *parameter.shape) / 10)
    here, there = _at_two_places(moved, d, device)
    return torch.allclose(here, there, rtol=0, atol=1e-6 * float(here.abs().max()))


def for_outputs(kernel: Any, count: int) -> list[Any]:
    """Each output's kernel: its entry of a batch, or else the same for all."""
    if not isinstance(kernel, kernels.Kernel) or not kernel.batch_shape:
        return [kernel] * count
    if kernel.batch_shape != (count,):
        raise ValueError(
            f"the kernel's batch shape is {tuple(kernel.batch_shape)}, and there are {count} "
            "outputs; give it an entry for each, or no batch shape"
        )
    return [copy.deepcopy(kernel[k]) for k in range(count)]


def log_prior(kernel: kernels.Kernel, device: torch.device) -> Any:
    """The sum of the kernel's log priors, or 0."""
    for _, _, prior, _, _ in kernel.named_priors():
        _move_law(prior, device)
    return sum(prior.log_prob(get(m)).sum() for _, m, prior, get, _ in kernel.named_priors())


def _move_law(law: torch.distributions.Distribution, device: torch.device) -> None:
    """Some of GPyTorch's priors hold tensors that are not buffers, which ``to`` leaves behind."""
    for name, value in vars(law).items():
        if isinstance(value, Tensor):
            vars(law)[name] = value.to(device)
        elif isinstance(value, torch.distributions.Distribution):
            _move_law(value, device)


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
