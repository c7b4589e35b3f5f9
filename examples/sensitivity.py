"""Which inputs matter."""

import matplotlib.pyplot as plt
import torch

import llhd

space = {
    "radius": (0.05, 0.15),
    "reach": llhd.Log(100, 50_000),
    "head": (200, 400),
    "length": (1100, 1700),
    "conductivity": (9000, 12_000),
}
plan = llhd.auto_design(100, space, seed=0)
radius, reach, head, length, conductivity = plan.points().T
resistance = torch.log(reach / radius) / 90 + 2 * length / (radius**2 * conductivity)
gp = llhd.gp.Emulator(space).fit(plan, 2 * torch.pi * head / resistance)

found = gp.sensitivity()
figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.4), layout="constrained")
llhd.plots.sensitivity(found, ax=left)
llhd.plots.effect(found, "radius", ax=right)
plt.savefig("sensitivity.png")
