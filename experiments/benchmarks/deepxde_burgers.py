"""The PINN yardstick: DeepXDE on Burgers with the recipe of Wu et al. (2023)."""

from __future__ import annotations

import contextlib
import io
import os
import time
from typing import Any

import numpy as np
import torch

POINTS, WIDTH, DEPTH = 4181, 64, 3


def build(seed: int, points: int = POINTS) -> Any:
    """The compiled model. DeepXDE sets global dtypes and seeds, so give it its own process."""
    os.environ["DDE_BACKEND"] = "pytorch"
    import deepxde as dde

    dde.config.set_default_float("float64")
    dde.config.set_random_seed(seed)

    def residual(x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        u_x, u_t = (dde.grad.jacobian(u, x, j=j) for j in (0, 1))
        return u_t + u * u_x - 0.01 / np.pi * dde.grad.hessian(u, x, i=0, j=0)

    def output(xt: torch.Tensor, raw: torch.Tensor) -> torch.Tensor:
        x, t = xt[:, :1], xt[:, 1:]
        return -torch.sin(np.pi * x) + (1 - x**2) * t * raw

    box = dde.geometry.GeometryXTime(dde.geometry.Interval(-1, 1), dde.geometry.TimeDomain(0, 1))
    data = dde.data.TimePDE(box, residual, [], num_domain=points)
    network = dde.nn.FNN([2, *[WIDTH] * DEPTH, 1], "tanh", "Glorot normal")
    network.apply_output_transform(output)
    model = dde.Model(data, network)
    model.compile("adam", lr=1e-3, verbose=0)
    return model


def train(model: Any, adam_steps: int, lbfgs_steps: int = 0) -> float:
    """Train with Adam and then L-BFGS, and return the seconds taken."""
    import deepxde as dde

    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        model.train(iterations=adam_steps, display_every=adam_steps)
        if lbfgs_steps:
            dde.optimizers.set_LBFGS_options(maxiter=lbfgs_steps)
            dde.optimizers.LBFGS_options["iter_per_step"] = min(1000, lbfgs_steps)
            model.compile("L-BFGS")
            model.train()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - start
