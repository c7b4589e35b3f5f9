"""Comparing a fused form with the reference, on a made-up network."""

from __future__ import annotations

from functools import partial
from types import ModuleType

import torch

from llhd._ops.dispatch import made_up
from llhd._ops.taylor import reference

KEYS = (), (0,), (1,), (0, 0), (0, 1), (0, 0, 1)
SHAPES = (3, 2), (2, 3)


def agrees(fused: ModuleType, device: torch.device) -> bool:
    """Whether the fused form gives the reference's derivatives and Jacobian, in each precision."""
    numbers = partial(made_up, device)
    for dtype in (torch.float64, torch.float32):
        results = []
        for form in (fused, reference):
            layers = form.Layers(SHAPES)
            theta = numbers(2, layers.size).to(dtype) - 0.5
            jets, tape = layers.propagate(theta, numbers(2, 2, len(KEYS), 9).to(dtype), KEYS)
            jacobian = theta.new_zeros(2, layers.size, 11)
            layers.jacobian(tape, numbers(*jets.shape).to(dtype), jacobian[:, :, 1:10])
            results.append(torch.cat([jets.flatten(), jacobian.flatten()]))
        if not torch.allclose(results[0], results[1], rtol=0, atol=500 * torch.finfo(dtype).eps):
            return False
    return True
