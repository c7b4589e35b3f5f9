"""From the groups of a PINN's config to the arguments of ``solve``, checked before any training."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from hydra.utils import get_object, instantiate

from llhd import pinn
from llhd._common.checks import choose
from llhd.pinn.optim.base import Optimizer

from .records import Row

DESIGN_KEYS = ("label", "method", "options", "fold")


def factory(spec: Row, group: str, given: int = 0) -> partial[Any]:
    """The ``_target_`` with the config's keys. It must take them, after ``given`` others."""
    keys = {key: value for key, value in spec.items() if key not in ("label", "_partial_")}
    if "_target_" not in keys:
        raise ValueError(f"the {group}'s config needs _target_, the dotted path of a class")
    name = keys["_target_"]
    try:
        target = get_object(name)
    except (ImportError, ValueError) as error:
        cause = error.__cause__ or error
        raise ValueError(
            f"cannot import the {group} {name} ({cause}); install it, or put it beside the config"
        ) from None
    signature = inspect.signature(target)
    given = 0 if _is_ours(target) else given
    own = {key: None for key in keys if not key.startswith("_")}
    try:
        signature.bind(*[None] * (given + len(keys.get("_args_", ()))), **own)
    except TypeError as error:
        known = ", ".join(list(signature.parameters)[given:])
        raise ValueError(f"the {group} {name} {error}; its keys are {known}") from None
    # Nested targets are made anew at each call, so that each seed gets its own.
    return (
        partial(_called, **keys)
        if group == "network"
        else instantiate(keys, _partial_=True, _convert_="all")
    )


def _called(**keys: Any) -> Any:
    return instantiate(keys, _convert_="all")


def _is_ours(target: Any) -> bool:
    return isinstance(target, type) and issubclass(target, Optimizer)


def network(spec: Row, default: pinn.MLP | None) -> pinn.MLP | Callable[[], torch.nn.Module] | None:
    """Without a target, the keys are those of the built-in network."""
    if "_target_" in spec:
        make = factory(spec, "network")
        return make() if get_object(spec["_target_"]) is pinn.MLP else make
    sizes = {key: value for key, value in spec.items() if key != "label"}
    for key in sizes:
        choose(key, list(inspect.signature(pinn.MLP).parameters), "key of the built-in network")
    return replace(default or pinn.MLP(), **sizes) if sizes else None


def optimizer(spec: Any) -> Any:
    """A group's option, or a name or list of names as ``solve`` takes them."""
    if isinstance(spec, list):
        return list(map(optimizer, spec))
    if not isinstance(spec, dict):
        return spec
    make = factory(spec, "optimizer", 1)
    return make() if _is_ours(make.func) else make


def scheduler(spec: Row | None) -> Any:
    return factory(spec, "scheduler", 1) if spec else None


def logger(spec: Row | None) -> Any:
    """None, or an object with ``add_scalar`` and ``close``, as TensorBoard's writer has them."""
    made = factory(spec, "logger")() if spec else None
    if made is not None and not all(hasattr(made, name) for name in ("add_scalar", "close")):
        raise ValueError("a logger needs the methods add_scalar(name, value, step) and close()")
    return made


def dtype(name: str) -> torch.dtype:
    return getattr(torch, choose(name, ("float32", "float64"), "dtype"))


def folded(design: Row, problem: pinn.Problem, folds_time: bool) -> Sequence[str] | None:
    """A design's ``fold`` is of time. Where that is absent or folded anyway, of all inputs."""
    for key in design:
        choose(key, DESIGN_KEYS, "key of a design")
    if not design.get("fold"):
        return None
    names = problem.space.names
    if folds_time and names == ("t",):
        raise ValueError("the only input is folded under this protocol anyway; leave fold out")
    return ["t"] if "t" in names and not folds_time else names
