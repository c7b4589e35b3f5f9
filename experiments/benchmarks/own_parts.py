"""What llhd adds to the cost of a researcher's own network and training loop."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import llhd
from llhd import pinn

from ..measure import fastest
from ..records import Row


def _network() -> nn.Module:
    hidden = [part for inputs in (2, 64, 64) for part in (nn.Linear(inputs, 64), nn.Tanh())]
    return nn.Sequential(*hidden, nn.Linear(64, 1)).double()


def _plain_loop(n: int, device: str, steps: int) -> None:
    """Burgers' equation as ``pinn.burgers`` states it, with its conditions built in."""
    network = _network().to(device)
    optimizer = torch.optim.Adam(network.parameters())

    def slope(values: Tensor, by: Tensor) -> Tensor:
        return torch.autograd.grad(values.sum(), by, create_graph=True)[0]

    for _ in range(steps):
        unit = torch.rand(2, n, dtype=torch.float64, device=device)
        x, t = (2 * unit[0] - 1).requires_grad_(), unit[1].requires_grad_()
        u = t * (1 - x * x) * network(torch.stack([x, t], 1))[:, 0] - (math.pi * x).sin()
        u_x = slope(u, x)
        residual = slope(u, t) + u * u_x - 0.01 / math.pi * slope(u_x, x)
        optimizer.zero_grad()
        residual.square().mean().backward()
        optimizer.step()


def step(n: int, steps: int, device: str) -> Row:
    """Milliseconds for an Adam step on Burgers' equation, from the difference of two runs."""

    def solve(count: int, **options: Any) -> None:
        own: dict[str, Any] = {"network": _network, "optimizer": torch.optim.Adam, "n": n} | options
        pinn.solve(pinn.burgers(), steps=count, verdict=False, seed=0, device=device, **own)

    look = lambda status: bool(status.losses and status.predict([0.0, 0.5]).isnan())
    jobs: dict[str, Callable[[int], None]] = {
        "plain loop": partial(_plain_loop, n, device),
        "llhd": solve,
        "with a look at each step": partial(solve, callback=look),
    }
    times = {
        name: (fastest(partial(job, 1 + steps), 3) - fastest(partial(job, 1), 3)) / steps
        for name, job in jobs.items()
    }
    return {f"{name}, ms": 1e3 * seconds for name, seconds in times.items()}


def draw(n: int, device: str) -> Row:
    """Microseconds for fresh points in two inputs."""
    sampler = llhd.LatticeSampler(n, 2, seed=0, device=device)
    engine = torch.quasirandom.SobolEngine(2, scramble=True, seed=0)
    sobol = lambda _: engine.draw(n, dtype=torch.float64).to(device)
    jobs = {"lattice, µs": sampler, "torch's Sobol, µs": sobol}
    thousand = lambda job: [job(k).shape for k in range(1000)]
    return {name: 1e3 * fastest(partial(thousand, job)) for name, job in jobs.items()}
