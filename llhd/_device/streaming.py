"""Chunks of a tensor on the way to a device."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import torch
from torch import Tensor

from llhd._common.containers import carries_derivatives


def streamed(rows: Tensor, step: int, device: torch.device) -> Iterator[Tensor]:
    """From the host to a GPU, each chunk is copied while the one before it is worked on.

    Once the last chunk is out, the caller's ``rows`` are no longer read.
    """
    parts = rows.split(step)
    overlaps = rows.is_cpu and device.type == "cuda" and torch.cuda.is_available()
    if not overlaps or len(parts) == 1 or carries_derivatives(rows):
        yield from (part.to(device) for part in parts)
        return
    work = torch.cuda.current_stream(device)
    copies = torch.cuda.Stream(device)
    is_ready = rows.is_pinned() and rows.is_contiguous()
    finished: deque[torch.cuda.Event] = deque()
    for number, part in enumerate(parts, 1):
        if len(finished) == 2:  # So two buffers on each side are enough.
            finished.popleft().synchronize()
        if not is_ready:  # pin_memory() would keep the strides of an expanded tensor, and fail.
            pinned = torch.empty(part.shape, dtype=part.dtype, device="cpu", pin_memory=True)
            part = pinned.copy_(part)
        with torch.cuda.stream(copies):
            part = part.to(device, non_blocking=True)
        work.wait_stream(copies)
        part.record_stream(work)
        if is_ready and number == len(parts):  # The owner may refill its buffer at once.
            copies.synchronize()
        yield part
        finished.append(work.record_event())
