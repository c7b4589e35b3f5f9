"""The covariances of several outputs as a few tensors, on points centred in the unit cube.

k(x, x′) = profile(‖rate·(warp(x) − warp(x′))·mixing‖²) + features(x)·features(x′)
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from llhd._common.containers import carries_derivatives
from llhd._device.state import State
from llhd._ops import stationary
from llhd._ops.families import FAMILIES, code_of
from llhd.gp.kernels import gpytorch_kernels


class Warp:
    """A monotone map of [−½, ½] onto an interval of length 1, continued in straight lines.

    It is the logarithm of an input whose bounds have the ratio exp(bend), which makes a power
    law linear. ``bend`` must not be 0; see ``nonzero``.
    """

    def __init__(self, x: Tensor, bend: Tensor) -> None:
        self._bend = bend
        self._inside = x.clamp(-0.5, 0.5)
        self._lean = 2 * torch.tanh(bend / 2)
        leaning = self._lean * self._inside
        self._ratio = 1 + leaning
        self._beyond = (x - self._inside) / self._ratio
        self.values = torch.addcmul(torch.log1p(leaning), self._lean, self._beyond) / bend

    def by_bend(self) -> Tensor:
        """The derivative of the values by ``bend``."""
        by_lean = (self._inside + self._beyond) / self._ratio
        return (by_lean * (1 - self._lean**2 / 4) - self.values) / self._bend


def nonzero(bend: Tensor) -> Tensor:
    """The warp tends to the identity at 0, where its formula is 0/0."""
    return bend.where(bend.abs() > 1e-7, 1e-7)


def chebyshev(x: Tensor, degree: int) -> Tensor:
    """T₁ to T_degree ``(…, degree)`` on [−½, ½], continued in straight lines."""
    inside = 2 * x.clamp(-0.5, 0.5)[..., None]
    orders = torch.arange(1, degree + 1, dtype=x.dtype, device=x.device)
    excess = 2 * (x.abs() - 0.5).clamp(min=0)[..., None]
    beyond = torch.addcmul(x.new_ones(()), excess, orders**2)
    if not carries_derivatives(x):  # the derivative of acos is infinite at the ends
        return (inside.acos() * orders).cos_().mul_(beyond)
    series = torch.cat([torch.ones_like(inside), inside], -1)
    while series.shape[-1] <= degree:  # T(n + j) = 2·T(n)·T(j) − T(n − j)
        later = 2 * series[..., -1:] * series[..., 1:] - series[..., :-1].flip(-1)
        series = torch.cat([series, later], -1)
    return series[..., 1 : degree + 1] * beyond


class Covariance(State):
    """For K outputs and D inputs.

    Args:
        families: each output's built-in family. With ``custom`` kernels, they are not used.
        rate: ``(K, D)``, from ``stationary.stretch``.
        bend: ``(K, D)``, or None for no warp.
        amplitude: ``(K, A, degree)`` of the additive term, in the first A inputs.
        mixing: ``(K, D, D)`` with rows of length 1, which tilts the kernel, or None.
    """

    def __init__(
        self,
        families: Sequence[str],
        rate: Tensor,
        nugget: Tensor,
        bend: Tensor | None = None,
        amplitude: Tensor | None = None,
        custom: Sequence[Kernel] = (),
        mixing: Tensor | None = None,
    ) -> None:
        self.mixing = mixing
        self.families = tuple(families)
        self.rate = rate
        self.nugget = nugget
        self.bend = None if bend is None else nonzero(bend)
        self.amplitude = rate.new_zeros(len(rate), 0, 0) if amplitude is None else amplitude
        self.custom = tuple(custom)
        self.codes = rate.new_tensor([code_of(name) for name in families], dtype=torch.int64)

    @classmethod
    def of(cls, fitted: Sequence[Kernel], nugget: Tensor, d: int) -> Covariance:
        """The covariance of one stationary GPyTorch kernel per output."""
        known = [found for found in map(gpytorch_kernels.family_of, fitted) if found]
        if len(known) < len(fitted):
            rate = nugget.new_ones(len(fitted), d)
            return cls(["rbf"] * len(fitted), rate, nugget, custom=copy.deepcopy(list(fitted)))
        rate = torch.stack([stationary.stretch(*pair).detach().expand(d) for pair in known])
        return cls([family for family, _ in known], rate, nugget)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Covariance:
        for kernel in self.custom:
            kernel._apply(fn)
        return super()._apply(fn, recurse)

    def __len__(self) -> int:
        return len(self.families)

    def __getitem__(self, outputs: slice) -> Covariance:
        if outputs.indices(len(self)) == (0, len(self), 1):
            return self
        bend = None if self.bend is None else self.bend[outputs]
        parts = self.rate[outputs], self.nugget[outputs], bend, self.amplitude[outputs]
        mixing = None if self.mixing is None else self.mixing[outputs]
        return Covariance(self.families[outputs], *parts, self.custom[outputs], mixing)

    @property
    def fusible(self) -> bool:
        return not self.custom and all(FAMILIES[name].fused for name in self.families)

    @property
    def width(self) -> int:
        """The number F of features."""
        return self.amplitude[0].numel()

    def coordinates(self, x: Tensor) -> Tensor:
        """``(K, …, D)``, in which each kernel depends on the distance alone."""
        z = self.stretched(x)
        if self.mixing is None:
            return z
        return (z.flatten(1, -2) @ self.mixing).view_as(z)

    def stretched(self, x: Tensor) -> Tensor:
        """The coordinates before mixing, each a function of one input."""
        shape = (len(self), *[1] * (x.ndim - 1), -1)
        warped = x if self.bend is None else Warp(x, self.bend.view(shape)).values
        return warped * self.rate.view(shape)

    def features(self, x: Tensor) -> Tensor:
        """The additive term's features ``(K, …, F)``."""
        _, inputs, degree = self.amplitude.shape
        if not self.width:
            return x.new_zeros(len(self), *x.shape[:-1], 0)
        amplitude = self.amplitude.view(len(self), *[1] * (x.ndim - 1), -1)
        return chebyshev(x[..., :inputs], degree).flatten(-2) * amplitude

    def correlation(self, a: Tensor, b: Tensor) -> Tensor:
        """The stationary part ``(K, …, n, m)`` between coordinates ``(K, …, n or m, D)``."""
        if self.custom:
            pairs = zip(self.custom, a, b, strict=True)
            return torch.stack([gpytorch_kernels.correlation(*pair) for pair in pairs])
        square = stationary.squared_distances(a, b)
        present = dict.fromkeys(self.families)
        if len(present) == 1:
            return stationary.profile_of(self.families[0], square)
        result = torch.empty_like(square)
        for family in present:
            outputs = self._outputs_of(family)
            result[outputs] = stationary.profile_of(family, square[outputs])
        return result

    def _outputs_of(self, family: str) -> Tensor:
        first = (self.codes != code_of(family)).byte().argsort(stable=True)
        return first[: self.families.count(family)]

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        """The covariance ``(K, n, m)`` between points ``(n, D)`` and ``(m, D)``."""
        correlation = self.correlation(self.coordinates(a), self.coordinates(b))
        return _plus_products(correlation, self.features(a), self.features(b))

    def matrix(self, x: Tensor) -> Tensor:
        """The covariance ``(K, …, m, m)`` of points ``(…, m, D)``, without the nugget."""
        z = self.coordinates(x)
        matrix = self.correlation(z, z)
        if self.width:
            features = self.features(x).flatten(0, -3)
            matrix = _plus_products(matrix.flatten(0, -3), features, features).view_as(matrix)
        return matrix


def _plus_products(matrices: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """matrices + left·rightᵀ, in place unless autograd needs the matrices."""
    if carries_derivatives(matrices):
        return matrices.baddbmm(left, right.mT)
    return matrices.baddbmm_(left, right.mT)
