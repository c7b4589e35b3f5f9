"""What differs on Windows, in containers and on clusters."""

import numpy as np
import pytest
import torch

import llhd
from llhd._device import memory
from llhd.gp.windows.lattice import GridWindows


def test_32_bit_default_integers_change_nothing(monkeypatch):
    def work():
        plan = llhd.repeated_design(400_000, 2, window=100_003, effort=1, seed=0)
        windows = GridWindows(plan, torch.device("cpu"), 2)
        corners = windows.translates(3, plan.window, np.random.default_rng(0))
        return [
            plan,
            [corners.tolist(), windows.stops.dtype, windows.locate(plan.points(0, 5)).tolist()],
            llhd.lattice_design(101, 3, seed=0),
            llhd.sample("grid", 70_000, 2).tolist(),
            llhd.search.neighbourhood_search(100_003, 2, iterations=3, seed=0).value,
        ]

    def narrow(make):
        def made(*args, **options):
            array = make(*args, **options)
            default = "dtype" not in options and array.dtype == np.int64
            return array.astype(np.int32) if default else array

        return made

    expected = work()
    for name in ("arange", "array"):
        monkeypatch.setattr(np, name, narrow(getattr(np, name)))
    assert work() == expected


@pytest.mark.parametrize(
    "own, files",
    [
        ("0::/", {"memory.max": "5000"}),
        (
            "0::/slurm/job/step",
            {"slurm/job/memory.max": "5000", "slurm/job/step/memory.max": "max"},
        ),
        ("3:cpu:/a\n4:memory:/slurm/job", {"memory/slurm/memory.limit_in_bytes": "5000"}),
        ("4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": "5000"}),
    ],
)
def test_the_tightest_control_group_limits_memory(tmp_path, monkeypatch, own, files):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "host_memory", memory.host_memory.__wrapped__)
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "own")
    assert memory.total_memory(torch.device("cpu")) == 5000
    with pytest.raises(ValueError, match="GB of memory"):
        llhd.LatticeDesign(1001, (1, 3)).points()
