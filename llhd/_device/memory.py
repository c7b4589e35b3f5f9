"""How much memory a device has for this process."""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import torch

CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def total_memory(device: torch.device) -> int:
    """In bytes. It is not the free memory, on which the result of a seed must not depend."""
    if device.type != "cuda":
        return host_memory()
    share = torch.cuda.get_per_process_memory_fraction(device) if torch.cuda.is_available() else 1
    return int(share * torch.cuda.get_device_properties(device).total_memory)


@cache
def host_memory() -> int:
    if not hasattr(os, "sysconf"):
        return 2**36
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = (_read(path).strip() for path in _limit_files())
    return min([physical, *(int(limit) for limit in limits if limit.isdigit())])


def _limit_files() -> Iterator[Path]:
    """Those of this process's control groups and of all above them: Slurm limits a parent."""
    # A container sees its own group as the root.
    for line in ["0::/", "0:memory:/", *_read(OWN_CGROUPS).splitlines()]:
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:
            root, name = CGROUPS, "memory.max"
        elif "memory" in controllers.split(","):
            root, name = CGROUPS / controllers, "memory.limit_in_bytes"
        else:
            continue
        inner = Path(group.lstrip("/"))
        yield from (root / folder / name for folder in (inner, *inner.parents))


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except (OSError, ValueError):
        return ""
