"""Kernels as plain data, so that a model file holds no code."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch import constraints, kernels
from gpytorch.kernels import Kernel
from torch import Tensor

from llhd._common.checks import raise_if_out_of_memory
from llhd.gp.kernels.gpytorch_kernels import correlation, freeze, thaw

#: The kernels that a file can name, with the arguments that shape them.
NAMED = {
    "RBFKernel": (),
    "MaternKernel": ("nu",),
    "RQKernel": (),
    "PeriodicKernel": (),
    "CosineKernel": (),
    "PiecewisePolynomialKernel": ("q",),
    "SpectralMixtureKernel": ("num_mixtures",),
}
COMBINED = ("ScaleKernel", "AdditiveKernel", "ProductKernel")
TRANSFORMS: dict[str, dict[str, Any]] = {
    "exp": {"transform": torch.exp, "inv_transform": torch.log},
    "none": {"transform": None},
    "default": {},
}


def describe_kernel(kernel: Kernel, d: int) -> dict[str, Any] | None:
    """How to build the kernel again, or None if that does not give exactly the same kernel."""
    try:
        record = _describe(kernel)
        rebuilt = restore(build_kernel(record), kernel_state(kernel))
    except (KeyError, RuntimeError, TypeError, ValueError) as error:
        raise_if_out_of_memory(error)
        return None
    return record if torch.allclose(probe(rebuilt, d), probe(kernel, d), 0, 1e-14) else None


def kernel_state(kernel: Kernel) -> dict[str, Tensor]:
    """The parameters and their bounds. Priors play no part after the fit."""
    return {name: value for name, value in kernel.state_dict().items() if "_prior." not in name}


def fixed_parameters(kernel: Kernel) -> list[str]:
    """The names of the parameters that the user froze before the fit."""
    return [n for n, p in thaw(copy.deepcopy(kernel)).named_parameters() if not p.requires_grad]


def restore(kernel: Kernel, state: dict[str, Tensor], fixed: Sequence[str] = ()) -> Kernel:
    kernel = thaw(kernel).to(device="cpu", dtype=torch.float64)
    kernel.load_state_dict(kernel.state_dict() | state)
    for name, parameter in kernel.named_parameters():
        parameter.requires_grad_(name not in fixed)
    return freeze(kernel)


def probe(kernel: Kernel, d: int) -> Tensor:
    """Correlations at a few distances, which tell two kernels apart."""
    device = next(iter(kernel.state_dict().values()), torch.empty(0, device="cpu")).device
    steps = (
        torch.arange(2, 12 * d + 2, dtype=torch.float64, device=device).sqrt().frac().view(12, d)
    )
    x = steps * torch.logspace(-3, 0, 12, dtype=torch.float64, device=device)[:, None]
    with torch.no_grad():
        return correlation(kernel, x, torch.zeros_like(x[:1])).cpu()


def build_kernel(record: dict[str, Any]) -> Kernel:
    with torch.device("cpu"):  # GPyTorch builds on the default device
        return _build(record)


def _build(record: dict[str, Any]) -> Kernel:
    name = record["class"]
    if name in COMBINED:
        kernel = getattr(kernels, name)(*map(_build, record["parts"]))
    else:
        options = {
            key: record["options"][key] for key in (*NAMED[name], "ard_num_dims", "active_dims")
        }
        kernel = getattr(kernels, name)(**{k: v for k, v in options.items() if v is not None})
    for parameter, (kind, transform) in record["constraints"].items():
        bounds = {"Positive": (), "GreaterThan": (0.0,), "LessThan": (1.0,), "Interval": (0.0, 1.0)}
        constraint = getattr(constraints, kind)(*bounds[kind], **TRANSFORMS[transform])
        kernel.register_constraint(parameter, constraint)
    return kernel


def _describe(kernel: Kernel) -> dict[str, Any]:
    name = type(kernel).__name__
    if type(kernel) is not getattr(kernels, name, None):
        raise KeyError(name)
    record: dict[str, Any] = {"class": name, "constraints": {}}
    for child, constraint in kernel.named_children():
        if isinstance(constraint, constraints.Interval):
            transform = {torch.exp: "exp", None: "none"}.get(constraint._transform, "default")
            record["constraints"][child.removesuffix("_constraint")] = [
                type(constraint).__name__,
                transform,
            ]
    if name in COMBINED:
        parts = [kernel.base_kernel] if name == "ScaleKernel" else kernel.kernels
        return record | {"parts": [_describe(part) for part in parts]}
    options = {key: getattr(kernel, key) for key in (*NAMED[name], "ard_num_dims")}
    active = None if kernel.active_dims is None else kernel.active_dims.tolist()
    return record | {"options": options | {"active_dims": active}}
