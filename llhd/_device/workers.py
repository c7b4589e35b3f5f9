"""The processes that ``torchrun`` has started, of which this is one. Alone, it is the only one."""

from __future__ import annotations

import atexit
import os
from datetime import timedelta
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributed

#: Every worker waits for the slowest. If one dies, torchrun ends them all.
PATIENCE = timedelta(days=20)


class Workers(NamedTuple):
    rank: int = 0
    size: int = 1

    def device(self, name: str | None) -> str | None:
        """A plain ``cuda`` is this worker's own GPU of its node."""
        if name != "cuda" or self.size == 1 or not torch.cuda.is_available():
            return name
        number = int(os.environ.get("LOCAL_RANK", self.rank)) % torch.cuda.device_count()
        torch.cuda.set_device(number)
        return f"cuda:{number}"

    def gathered(self, own: Any) -> list[Any]:
        """Every worker's value, by rank, on every worker."""
        found = [own] * self.size
        if self.size > 1:
            distributed.all_gather_object(found, own)
        return found

    def summed(self, own: Tensor) -> Tensor:
        """The sum of every worker's tensor, on every worker."""
        if self.size == 1:
            return own
        total = own.to("cuda" if distributed.get_backend() == "nccl" else "cpu", copy=True)
        distributed.all_reduce(total)
        return total.to(own.device)


def process_group() -> Workers:
    """The workers of torch's default process group, which is started if ``torchrun`` expects one.

    A group that is started here lasts until the process ends: the launcher's store keeps the
    addresses of a closed one, and a second group would try those.
    """
    if not distributed.is_available():
        return Workers()
    launched = {"RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT"} <= os.environ.keys()
    if not distributed.is_initialized():
        if not launched or int(os.environ["WORLD_SIZE"]) == 1:
            return Workers()
        distributed.init_process_group("gloo", timeout=PATIENCE)
        atexit.register(
            lambda: distributed.is_initialized() and distributed.destroy_process_group()
        )
    return Workers(distributed.get_rank(), distributed.get_world_size())
