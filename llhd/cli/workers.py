"""The processes that ``torchrun`` has started, of which this is one. Alone, it is the only one."""

from __future__ import annotations

import json
import os
from datetime import timedelta
from typing import Any

import torch

#: The first worker waits for the slowest. If one dies, torchrun ends them all.
PATIENCE = timedelta(days=20)


class Workers:
    def __init__(self) -> None:
        launched = {"RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT"} <= os.environ.keys()
        self.rank = int(os.environ["RANK"]) if launched else 0
        self.count = int(os.environ["WORLD_SIZE"]) if launched else 1

    def device(self, name: str | None) -> str | None:
        """A plain ``cuda`` is this worker's own GPU of its node."""
        if name != "cuda" or self.count == 1 or not torch.cuda.is_available():
            return name
        number = int(os.environ.get("LOCAL_RANK", self.rank)) % torch.cuda.device_count()
        torch.cuda.set_device(number)
        return f"cuda:{number}"

    def gather(self, report: Any) -> list[Any] | None:
        """All workers' reports on the first worker, and None on the others.

        So only the first can end in an error, after the others are done and torchrun has none to
        stop.
        """
        if self.count == 1:
            return [report]
        store = next(torch.distributed.rendezvous("env://", timeout=PATIENCE))[0]
        attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
        keys = [f"llhd/{attempt}/{rank}" for rank in range(self.count)]
        store.set(keys[self.rank], json.dumps(report))
        if self.rank:
            store.wait([keys[self.rank]])  # until it has arrived
            return None
        return [json.loads(store.get(key)) for key in keys]
