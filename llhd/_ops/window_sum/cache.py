"""Solved windows: the state that every back end of a prediction reads."""

from __future__ import annotations

from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from llhd._device.state import State, with_fields

#: A window's points are padded to a multiple of this, with weights of 0.
PANEL = 32


class Kernels(Protocol):
    """What a window sum needs of the covariances of K outputs."""

    @property
    def codes(self) -> Tensor:
        """The number ``(K,)`` of each output's kernel family."""

    @property
    def fusible(self) -> bool:
        """Whether the fused forms know every output's family."""

    def correlation(self, a: Tensor, b: Tensor) -> Tensor:
        """The correlations ``(K, …, n, m)`` between coordinates ``(K, …, n or m, D)``."""


def padded(m: int) -> int:
    return -(-m // PANEL) * PANEL


def panel_rows(m: int, features: int) -> list[int]:
    """The height of each panel of a packed factor."""
    return [features + end + 1 for end in range(PANEL, padded(m) + 1, PANEL)]


def pack(lower: Tensor, features: Tensor) -> Tensor:
    """A factor L ``(…, m, m)`` and its points' features ``(…, m, F)`` as ``(…, rows, PANEL)``.

    With K = UᵀDU for a unit upper triangular U, a panel is some columns of the features, of I − U
    down to its diagonal, and of a last row 1/D. That halves the memory. An inverse in its place
    would be simpler to apply, but its rounding drowns the variance of a smooth simulator.
    """
    m = lower.shape[-1]
    diagonal = lower.diagonal(dim1=-2, dim2=-1)
    upper = (lower.mT / -diagonal[..., None]).triu_(1)
    upper = pad(upper, (0, padded(m) - m) * 2)
    top, last = (
        pad(part, (0, padded(m) - m)) for part in (features.mT, diagonal[..., None, :] ** -2)
    )
    parts = []
    for at in range(0, m, PANEL):
        columns = slice(at, at + PANEL)
        parts += [top[..., columns], upper[..., : at + PANEL, columns], last[..., columns]]
    return torch.cat(parts, -2)


def unpack(factor: Tensor, classes: Tensor, m: int, features: int) -> tuple[Tensor, Tensor, Tensor]:
    """For these classes: the features ``(K, B, F, M)``, I − U and 1/D ``(K, B, 1, M)``.

    Below its diagonal, I − U holds other numbers.
    """
    ends = torch.arange(features + PANEL, features + m + 1, PANEL, device=classes.device)
    last = (ends + 1).cumsum(0) - 1
    rows = torch.arange(features + m + 1, device=classes.device)[:, None].minimum(ends) + (
        last - ends
    )
    index = torch.add(rows, classes[:, None, None], alpha=factor.shape[2])
    whole = factor.flatten(1, 2).index_select(1, index.flatten())
    top, upper, scale = whole.view(len(factor), len(classes), -1, m).split([features, m, 1], 2)
    return top, upper, scale


@with_fields
class PredictionCache(State):
    """W windows in C classes, for K outputs, with M points each and F features.

    A query with the kernel row k and the features φ has the mean ``constant + k·weights``. Of its
    prior variance, the runs explain rᵀK⁻¹r − ‖repairs·r‖², where r is k plus φ times the points'
    features.

    Attributes:
        points: ``(K, C, D, M)``, in the covariance's coordinates, from the window's centre.
        classes: ``(W,)``, ascending.
        weights: ``(K, W, M)``.
        constant, squares, usable: ``(K, W)``, as in ``linalg.Conditioned``.
        factor: ``(K, C, rows, PANEL)``, packed, or None if only means are needed.
        repairs: ``(K, W, f, M)`` for failed runs, or None with the factor.
    """

    points: Tensor
    classes: Tensor
    weights: Tensor
    constant: Tensor
    squares: Tensor
    usable: Tensor
    factor: Tensor | None = None
    repairs: Tensor | None = None
