"""How much work to take at once, and how much memory there is."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

import torch

from llhd._common.checks import CPU

#: The devices on which work is cut to fit a cache.
HOSTS = ("cpu",)
CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def is_host(device: torch.device) -> bool:
    return device.type in HOSTS


def chunk_size(
    device: torch.device, entries_per_item: int, cpu_entries: int = 2**17, gpu_entries: int = 2**25
) -> int:
    """How many items to take at once: what fits the cache on a CPU, far more on a GPU."""
    entries = cpu_entries if is_host(device) else max(cpu_entries, gpu_entries)
    return max(1, entries // max(1, entries_per_item))


def require_memory(size: float, what: str, remedy: str, device: torch.device = CPU) -> None:
    """Refuse at once a request of ``size`` bytes that the device could never hold."""
    total = total_memory(device)
    if size > total:
        raise ValueError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory and there are "
            f"{total / 1e9:,.1f} GB; {remedy}"
        )


def total_memory(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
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
