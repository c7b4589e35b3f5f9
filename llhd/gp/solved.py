"""Solved windows: the state that every back end of a prediction reads."""

from __future__ import annotations

import torch
from torch import Tensor

from llhd.gp.state import State

#: A window's points are padded to a multiple of this, with weights of 0.
PANEL = 32


def padded(m: int) -> int:
    return -(-m // PANEL) * PANEL


def panel_rows(m: int, features: int) -> list[int]:
    """The height of each panel of a packed whitener."""
    return [features + end for end in range(PANEL, padded(m) + 1, PANEL)]


def pack(whitener: Tensor, features: int) -> Tensor:
    """From ``(…, F + m, m)``, whose lower part is upper triangular, to ``(…, rows, PANEL)``.

    Each panel of columns keeps only the rows that are not all zero, which halves the memory.
    """
    m = whitener.shape[-1]
    whitener = torch.nn.functional.pad(whitener, (0, padded(m) - m) * 2)
    panels = zip(whitener.split(PANEL, -1), panel_rows(m, features), strict=True)
    return torch.cat([panel[..., :height, :] for panel, height in panels], -2)


class Solved(State):
    """W windows in C classes, for K outputs, with M points each and F features.

    A query with the kernel row k and the features φ has the mean ``level + k·weights``. Of its
    prior variance, the runs explain ‖(φ, k)·whitener‖² − ‖repairs·k‖².

    Attributes:
        points: ``(K, C, D, M)``, in the covariance's coordinates, from the window's centre.
        classes: ``(W,)``, ascending.
        weights: ``(K, W, M)``.
        level, squares, usable: ``(K, W)``, as in ``factors.Conditioned``.
        whitener: ``(K, C, rows, PANEL)``, packed, or None if only means are needed.
        repairs: ``(K, W, f, M)`` for failed runs, or None with the whitener.
    """

    def __init__(
        self,
        points: Tensor,
        classes: Tensor,
        weights: Tensor,
        level: Tensor,
        squares: Tensor,
        usable: Tensor,
        whitener: Tensor | None = None,
        repairs: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.points, self.classes, self.weights, self.level = points, classes, weights, level
        self.squares, self.usable, self.whitener, self.repairs = squares, usable, whitener, repairs

    def precision(self, window: Tensor, column: Tensor) -> Tensor:
        """The diagonal entries ``(K, r)`` of K⁻¹ at these places of these windows."""
        assert self.whitener is not None and self.repairs is not None
        m = self.weights.shape[-1]
        features = (self.whitener.shape[2] - sum(panel_rows(m, 0))) * PANEL // m
        whole = self.whitener.new_zeros(*self.whitener.shape[:2], m)
        for panel in self.whitener.norm(dim=-1).split(panel_rows(m, features), -1):
            whole[..., : panel.shape[-1] - features] += panel[..., features:] ** 2
        lost = self.repairs.mT[:, window, column].square().sum(-1)
        return whole[:, self.classes[window], column] - lost
