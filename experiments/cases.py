"""From the options of the config groups to designs, functions and equations."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from hydra.utils import get_object, instantiate
from torch import Tensor

import llhd
from llhd._common.checks import raise_if_out_of_memory
from llhd.pinn import Problem

from .functions import FUNCTIONS, Function
from .records import digest


def design_options(design: dict[str, Any], iterations: int) -> dict[str, Any]:
    """The options of ``llhd.sample``. Annealing gets the comparison's budget."""
    budget = {"iterations": iterations} if design["method"] == "olhd" else {}
    return budget | design.get("options", {})


def paper_search(method: str, n: int, d: int, criterion: str, iterations: int, seed: Any) -> Any:
    searches: dict[str, Any] = {
        "olhd": llhd.search.anneal,
        "plhd": llhd.search.power_search,
        "llhd": llhd.search.neighbourhood_search,
    }
    if method not in searches:
        raise ValueError(f"{method} has no search to follow; choose from {', '.join(searches)}")
    return searches[method](n, d, criterion, iterations=iterations, seed=seed)


def function(spec: dict[str, Any]) -> Function:
    """One of ours by ``name``, or the user's by ``call`` (its dotted path) and ``space``."""
    if spec.get("name") in FUNCTIONS and "call" not in spec:
        return FUNCTIONS[spec["name"]]
    if not {"call", "space"} <= spec.keys():
        raise ValueError("a function's config needs call (as in my_module.f) and space")
    return Function(
        partial(_on_any_device, _imported(spec["call"])),
        instantiate({"space": spec["space"]}, _convert_="all")["space"],
        (lambda: spec["mean"]) if "mean" in spec else None,
    )


def _imported(name: str) -> Any:
    try:
        return get_object(name)
    except ImportError as error:
        raise ValueError(
            f"cannot import {name} ({error.__cause__}); put it beside the config"
        ) from None


def runs_file(spec: dict[str, Any], folder: Path, resume: bool) -> Path | None:
    """The file of a user's function's runs. Other inputs or source code give another file."""
    space = llhd.Space.of(function(spec).space)
    if "call" not in spec:
        return None
    source = ""
    with contextlib.suppress(OSError, TypeError):  # compiled code has none
        source = inspect.getsource(_imported(spec["call"]))
    path = folder / f"{spec['call']}-{digest([source, space.names])[:10]}.sqlite"
    if not resume and path.exists():
        path.replace(path.with_suffix(".earlier"))
    return path


def _on_any_device(call: Callable[[Tensor], Any], x: Tensor) -> Any:
    """The user's function may be written in NumPy, which cannot read a GPU's memory."""
    try:
        return call(x)
    except (TypeError, RuntimeError) as error:
        raise_if_out_of_memory(error)
        if x.device.type == "cpu":
            raise
        return call(x.cpu())


def problem(spec: dict[str, Any], **overrides: Any) -> Problem:
    arguments = {key: value for key, value in spec.items() if key != "label"}
    made = instantiate(arguments | overrides, _convert_="all")
    if not isinstance(made, Problem):
        raise ValueError("a pde's config needs _target_, a function that returns a Problem")
    return made


def uniform_queries(space: Any, count: int, seed: int, device: str) -> Tensor:
    """Test points from a stream of their own, so that no design shares their randomness."""
    return llhd.sample("iid", count, space, seed=np.random.default_rng([seed, 1]), device=device)


def rmse(predicted: Tensor, true: Tensor) -> float:
    return float((predicted - true).square().mean().sqrt())
