"""A plain torch PINN on fresh lattice points. It also runs under torchrun, with a slice a rank."""

import os

import matplotlib.pyplot as plt
import torch
from torch import distributed, nn

import llhd

rank, ranks = int(os.getenv("RANK", "0")), int(os.getenv("WORLD_SIZE", "1"))
torch.manual_seed(0)
net = nn.Sequential(nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 1))
if ranks > 1:
    distributed.init_process_group("gloo")
    net = nn.parallel.DistributedDataParallel(net)
space = {"x": (0, 1), "t": (0, 1)}
sampler = llhd.LatticeSampler(256, space, rank=rank, world_size=ranks, dtype=torch.float32)
u = lambda x, t: (torch.pi * x).sin() + t * x * (1 - x) * net(torch.stack([x, t], 1))[:, 0]
d = lambda y, x: torch.autograd.grad(y.sum(), x, create_graph=True)[0]

optimizer = torch.optim.Adam(net.parameters(), lr=0.01)
for step in range(600):
    x, t = (column.requires_grad_() for column in sampler(step).unbind(1))
    heat = u(x, t)
    optimizer.zero_grad()
    (d(heat, t) - 0.1 * d(d(heat, x), x)).square().mean().backward()
    optimizer.step()

x, t = sampler(600).T
gap = u(x, t).detach() - (torch.pi * x).sin() * (-0.1 * torch.pi**2 * t).exp()
print(f"RMS error {gap.square().mean().sqrt():.1e}")
if not rank:
    plt.colorbar(plt.scatter(t, x, c=gap, cmap="coolwarm"), label="error")
    plt.gca().set(xlabel="t", ylabel="x", title="One step's points")
    plt.savefig("own_loop.png")
