"""The built-in kernel families. Each is a correlation as a function of a squared distance.

A new family is a subclass with ``profile`` and ``as_gpytorch``, and an entry in ``FAMILIES``.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from gpytorch import kernels
from torch import Tensor

LN2 = math.log(2)
#: Below this distance a Matérn kernel is summed as a series, whose derivatives hold at 0.
NEAR = 0.02


class Family(ABC):
    #: The factor on distances that turns exp into exp2, which is the fastest exponential.
    stretch = 1.0
    #: The clamp on squared distances. It keeps a root's argument above 0 and avoids denormal
    #: results.
    limits = (0.0, 1e30)
    #: Whether the Numba and Triton kernels know it. Else tensor operations serve.
    fused = False

    @abstractmethod
    def profile(self, square: Tensor) -> Tensor:
        """The correlation at squared stretched distances, in differentiable steps."""

    @abstractmethod
    def as_gpytorch(self, **options: Any) -> kernels.Kernel: ...

    def profile_(self, square: Tensor) -> Tensor:
        """``profile``, which may overwrite ``square``."""
        return self.profile(square)

    def profile_and_derivative_(self, square: Tensor) -> tuple[Tensor, Tensor]:
        """The correlation and its derivative by ``square``, which may be overwritten."""
        with torch.enable_grad():
            value = self.profile(square.requires_grad_())
            return value.detach(), torch.autograd.grad(value.sum(), square)[0]


class RBF(Family):
    stretch = math.sqrt(0.5 / LN2)
    limits = (0.0, 200.0)
    fused = True

    def profile(self, square: Tensor) -> Tensor:
        # Rounding may put a square below 0, where a clamp would cut its derivatives off.
        return torch.exp2(-square.clamp(max=self.limits[1]))

    def as_gpytorch(self, **options: Any) -> kernels.Kernel:
        return kernels.RBFKernel(**options)

    def profile_(self, square: Tensor) -> Tensor:
        return square.clamp_(*self.limits).neg_().exp2_()

    def profile_and_derivative_(self, square: Tensor) -> tuple[Tensor, Tensor]:
        value = self.profile_(square)
        return value, -LN2 * value


class InverseMultiquadric(Family):
    """1/√(1 + r²).

    It is smooth, and suits functions with a nearby pole better than the RBF does.
    """

    fused = True

    def profile(self, square: Tensor) -> Tensor:
        return torch.rsqrt(1 + square)

    def as_gpytorch(self, **options: Any) -> kernels.Kernel:
        return kernels.RQKernel(**options).double().initialize(alpha=0.5)

    def profile_(self, square: Tensor) -> Tensor:
        return square.clamp_(*self.limits).add_(1).rsqrt_()

    def profile_and_derivative_(self, square: Tensor) -> tuple[Tensor, Tensor]:
        value = self.profile_(square)
        return value, value.pow(3).mul_(-0.5)


class Matern(Family):
    limits = (1e-30, 200.0**2)
    fused = True

    def __init__(self, nu: float) -> None:
        self.nu = nu
        self.stretch = math.sqrt(2 * nu) / LN2

    def profile(self, square: Tensor) -> Tensor:
        r = LN2 * square.clamp(*self.limits).sqrt()
        if self.nu == 0.5:
            return torch.exp(-r)
        s = LN2**2 * square
        if self.nu == 1.5:
            far = (1 + r) * torch.exp(-r)
            tail = -1 / 8 + r / 30 + s * (-1 / 144 + r / 840 - s / 5760)
            near = 1 - s / 2 + s * (r / 3 + s * tail)
        else:
            far = (1 + r + r * r / 3) * torch.exp(-r)
            near = 1 - s / 6 + s * s * (1 / 24 - r / 45 + s * (1 / 144 - r / 630 + s / 3456))
        return near.where(r < NEAR, far)

    def as_gpytorch(self, **options: Any) -> kernels.Kernel:
        return kernels.MaternKernel(nu=self.nu, **options)

    def profile_(self, square: Tensor) -> Tensor:
        # `spare` becomes minus the distance, as x·rsqrt(x), which is twice as fast as sqrt(x).
        spare = torch.rsqrt(square.clamp_(*self.limits))
        torch.addcmul(square.new_zeros(()), square, spare, value=-1, out=spare)
        if self.nu == 0.5:
            return torch.exp2(spare, out=square)
        if self.nu == 1.5:
            return torch.exp2(spare, out=square).addcmul_(square, spare, value=-LN2)
        torch.add(spare, square, alpha=-LN2 / 3, out=square)
        spare.exp2_()
        return torch.addcmul(spare, spare, square, value=-LN2, out=square)

    def profile_and_derivative_(self, square: Tensor) -> tuple[Tensor, Tensor]:
        r = square.clamp_(*self.limits).sqrt_().mul_(LN2)
        decay = torch.neg(r).exp_()
        if self.nu == 0.5:
            return decay, (decay / r.clamp_(min=1e-7)).mul_(-(LN2**2) / 2)
        smooth = torch.addcmul(decay, r, decay)
        if self.nu == 1.5:
            return smooth, decay.mul_(-(LN2**2) / 2)
        return decay.mul_(r).mul_(r).div_(3).add_(smooth), smooth.mul_(-(LN2**2) / 6)


FAMILIES: dict[str, Family] = {
    "rbf": RBF(),
    "matern52": Matern(2.5),
    "matern32": Matern(1.5),
    "matern12": Matern(0.5),
    "imq": InverseMultiquadric(),
}
#: The families that lattice windows support, by their Matérn ν.
BY_SMOOTHNESS = {math.inf: "rbf", 2.5: "matern52", 1.5: "matern32", 0.5: "matern12"}


def code_of(family: str) -> int:
    """The number that identifies a family in the fused kernels."""
    return list(FAMILIES).index(family)
