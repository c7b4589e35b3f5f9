"""The paper's test functions. It states no domains or constants, so these are ours."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

WELLS = [
    ((4, 4, 4, 4), 0.1),
    ((1, 1, 1, 1), 0.2),
    ((8, 8, 8, 8), 0.2),
    ((6, 6, 6, 6), 0.4),
    ((3, 7, 3, 7), 0.4),
    ((2, 9, 2, 9), 0.6),
    ((5, 5, 3, 3), 0.3),
    ((8, 1, 8, 1), 0.7),
    ((6, 2, 6, 2), 0.5),
    ((7, 3.6, 7, 3.6), 0.5),
]
BOREHOLE_SPACE = {
    "rw": (0.05, 0.15),
    "r": (100, 50_000),
    "Tu": (63_070, 115_600),
    "Hu": (990, 1110),
    "Tl": (63.1, 116),
    "Hl": (700, 820),
    "L": (1120, 1680),
    "Kw": (9855, 12_045),
}


def ackley(x: Tensor) -> Tensor:
    cone = -20 * torch.exp(-0.2 * x.square().mean(1).sqrt())
    return cone - torch.exp(torch.cos(2 * math.pi * x).mean(1)) + 20 + math.e


def shekel(x: Tensor) -> Tensor:
    return -torch.stack([1 / ((x - x.new_tensor(a)).square().sum(1) + c) for a, c in WELLS]).sum(0)


def emichalewicz(x: Tensor) -> Tensor:
    cos, sin = math.cos(math.pi / 6), math.sin(math.pi / 6)
    first, second = x[:, 0::2], x[:, 1::2]
    y = torch.stack([first * cos - second * sin, first * sin + second * cos], 2).flatten(1)
    i = torch.arange(1, y.shape[1] + 1, device=x.device)
    return -(torch.sin(y) * torch.sin(i * y**2 / math.pi) ** 20).sum(1)


def prpeak(x: Tensor) -> Tensor:
    return (1 / (5**-2 + (x - 0.5) ** 2)).prod(1)


def gfunction(x: Tensor) -> Tensor:
    a = x.new_tensor([(i - 2) / 2 for i in range(1, x.shape[1] + 1)])
    return (((4 * x - 2).abs() + a) / (1 + a)).prod(1)


def oscil(x: Tensor) -> Tensor:
    return torch.cos(math.pi + 5 * x.sum(1))


def borehole(x: Tensor) -> Tensor:
    rw, r, tu, hu, tl, hl, length, kw = x.unbind(1)
    g = torch.log(r / rw)
    return 2 * math.pi * tu * (hu - hl) / (g * (1 + 2 * length * tu / (g * rw**2 * kw) + tu / tl))


def ishigami(x: Tensor) -> Tensor:
    """On [−π, π]³. It is not one of the paper's."""
    return torch.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * torch.sin(x[:, 1]) ** 2


def _ishigami_indices() -> tuple[list[float], list[float]]:
    first, second, joint = (1 + math.pi**4 / 50) ** 2 / 2, 49 / 8, 2 * math.pi**8 / 5625
    whole = first + second + joint
    total = [(first + joint) / whole, second / whole, joint / whole]
    return [first / whole, second / whole, 0.0], total


#: Its exact first-order and total Sobol indices.
ISHIGAMI = _ishigami_indices()


def _borehole_mean() -> float:
    """Tensor Gauss–Legendre, with r in its logarithm. The flow is linear in Hu and Hl."""
    nodes, weights = [], []
    for name, (low, high) in BOREHOLE_SPACE.items():
        z, w = np.polynomial.legendre.leggauss({"Hu": 1, "Hl": 1, "r": 16}.get(name, 7))
        u, w = (z + 1) / 2, w / 2
        x = low + (high - low) * u
        if name == "r":
            x = low * (high / low) ** u
            w = w * x * math.log(high / low) / (high - low)
        nodes.append(torch.from_numpy(x))
        weights.append(torch.from_numpy(w))
    return float(borehole(torch.cartesian_prod(*nodes)) @ torch.cartesian_prod(*weights).prod(1))


class Function(NamedTuple):
    call: Callable[[Tensor], Any]
    space: Any
    #: The mean over the space, for the integrands.
    mean: Callable[[], float] | None = None


FUNCTIONS = {
    "ackley": Function(ackley, [(0, 1)] * 3),
    "shekel": Function(shekel, [(0, 10)] * 4),
    "emichalewicz": Function(emichalewicz, [(0, math.pi)] * 6),
    "prpeak": Function(prpeak, [(0, 1)] * 3, lambda: (10 * math.atan(2.5)) ** 3),
    "gfunction": Function(gfunction, [(0, 1)] * 5, lambda: 1.0),
    "borehole": Function(borehole, BOREHOLE_SPACE, _borehole_mean),
    "oscil": Function(oscil, [(0, 1)] * 12, lambda: -(((cmath.exp(5j) - 1) / 5j) ** 12).real),
}
