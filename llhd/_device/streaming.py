"""Chunks of a tensor on the way to a device."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import torch
from torch import Tensor


def streamed(rows: Tensor, step: int, device: torch.device) -> Iterator[Tensor]:
    """From the host to a GPU, each chunk is pinned and copied while the last one is worked on."""
    pins = rows.is_cpu and device.type == "cuda" and torch.cuda.is_available()
    if not pins or rows.requires_grad:
        yield from (part.to(device) for part in rows.split(step))
        return
    work = torch.cuda.current_stream(device)
    copies = torch.cuda.Stream(device)
    finished: deque[torch.cuda.Event] = deque()
    for part in rows.split(step):
        if len(finished) == 2:  # so that two buffers of each kind are enough
            finished.popleft().synchronize()
        with torch.cuda.stream(copies):
            part = part.pin_memory().to(device, non_blocking=True)
        work.wait_stream(copies)
        part.record_stream(work)
        yield part
        finished.append(work.record_event())
