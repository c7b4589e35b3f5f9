"""What others would run on the same device. Each gives a call to time, or its seconds."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from typing import Any

import gpytorch
import numpy as np
import torch
from torch import Tensor

from llhd.gp import WindowGP

from ...measure import fastest


def mlp(x: Tensor) -> Callable[[], object]:
    """The usual surrogate network, in chunks that suit the device."""
    layers = [torch.nn.Linear(inputs, 128) for inputs in (x.shape[1], 128, 128)]
    hidden = [part for layer in layers for part in (layer, torch.nn.SiLU())]
    network = torch.nn.Sequential(*hidden, torch.nn.Linear(128, 1)).to(x.device)
    parts = x.float().split(2**20 if x.is_cuda else 2**11)
    return torch.inference_mode()(lambda: [network(part) for part in parts])


def batch_of_windows(model: WindowGP, x: Tensor) -> Callable[[], object]:
    """GPyTorch's batch ``ExactGP`` by Cholesky, with each query's own window as an entry."""

    @torch.no_grad()
    def predict() -> object:
        with gpytorch.settings.max_cholesky_size(model.layer.windows.m):
            law = model.to_gpytorch(x)(x[:, None])
            return law.mean, law.variance

    return predict


def jax_adam_step(width: int, n: int, dtype: np.dtype, kind: str) -> float:
    """The seconds of one jitted step on Burgers' equation, with fresh points, by forward mode."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    import jax
    from jax import numpy as jnp

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_default_matmul_precision", "highest")
    rng = np.random.default_rng(0)
    sizes = [2, *[width] * 4, 1]
    layers = [
        ((rng.normal(size=(a, b)) / a**0.5).astype(dtype), np.zeros(b, dtype))
        for a, b in zip(sizes, sizes[1:], strict=False)
    ]

    def field(layers: Any, x: Any, t: Any) -> Any:
        h = jnp.stack([x, 2 * t - 1], 1)
        for weight, bias in layers[:-1]:
            h = jnp.tanh(h @ weight + bias)
        raw = (h @ layers[-1][0] + layers[-1][1])[:, 0]
        return t * (1 - x * x) * raw - jnp.sin(math.pi * x)

    def loss(layers: Any, x: Any, t: Any) -> Any:
        along = lambda function, at: jax.jvp(function, (at,), (jnp.ones_like(at),))
        (u, u_x), (_, u_xx) = along(lambda x: along(lambda x: field(layers, x, t), x), x)
        u_t = along(lambda t: field(layers, x, t), t)[1]
        return jnp.mean((u_t + u * u_x - 0.01 / math.pi * u_xx) ** 2)

    @jax.jit
    def step(layers: Any, mean: Any, square: Any, key: Any) -> Any:
        key, draw = jax.random.split(key)
        x, t = jax.random.uniform(draw, (2, n), dtype)
        gradient = jax.grad(loss)(layers, 2 * x - 1, t)
        mean = jax.tree.map(lambda m, g: 0.9 * m + 0.1 * g, mean, gradient)
        square = jax.tree.map(lambda v, g: 0.999 * v + 0.001 * g * g, square, gradient)
        move = lambda w, m, v: w - 1e-3 * m / (jnp.sqrt(v) + 1e-8)
        return jax.tree.map(move, layers, mean, square), mean, square, key

    zeros = jax.tree.map(np.zeros_like, layers)
    device = jax.devices("gpu" if kind == "cuda" else "cpu")[0]
    start = jax.device_put((layers, zeros, zeros, jax.random.key(0)), device)
    count = 200 if kind == "cuda" else 10

    def run() -> None:
        state = start
        for _ in range(count):
            state = step(*state)
        jax.block_until_ready(state)

    return fastest(run, 3) / count
