"""One call for every kind of point set that the paper compares."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from llhd._common.checks import Device, as_device, as_rng, as_size, choose, require_floating
from llhd._device.budget import require_memory
from llhd.designs.degeneracy import require_distinct_levels, warn_of_twins
from llhd.designs.lattice import LatticeDesign, lattice_design
from llhd.search import anneal, power_search
from llhd.space import Space
from llhd.warnings import DesignWarning, warn

METHODS = ("llhd", "plhd", "olhd", "lhd", "sobol", "halton", "grid", "iid")


def sample(
    method: str,
    n: int,
    space: Any,
    *,
    seed: Any = None,
    dtype: torch.dtype = torch.float64,
    device: Device = None,
    **options: Any,
) -> torch.Tensor:
    """Exactly n points ``(n, d)`` in the user's units.

    ========== ==================================================================
    ``llhd``   ``lattice_design``; options ``criterion``, ``effort``, ``weights``
    ``plhd``   the best power generator; options ``criterion``, ``iterations``
    ``olhd``   an annealed Latin hypercube; options of ``llhd.search.anneal``
    ``lhd``    a random centred Latin hypercube
    ``sobol``  scrambled Sobol points, best where n is a power of 2
    ``halton`` scrambled Halton points
    ``grid``   cell centres of the smallest near-cubic grid, thinned evenly to n
    ``iid``    independent uniform points
    ========== ==================================================================

    Args:
        method: a name from the table.
        n: the number of points.
        space: a number of unit inputs, a list of inputs, or a dict from name to input.
        seed: fixes the result. Without it, each call differs.
        dtype: of the result.
        device: of the result.
        options: those of the method, from the table.

    Returns:
        A tensor ``(n, d)``. For a design that can be saved or grown, use ``lattice_design``.

    Raises:
        TypeError: if the method has no such option.

    >>> import llhd
    >>> llhd.sample("olhd", 10, 2, seed=0).shape
    torch.Size([10, 2])
    """
    method, n, space = choose(method, METHODS, "design"), as_size(n), Space.of(space)
    rng, where = as_rng(seed), as_device(device)
    require_floating(dtype)
    # Only a Latin design promises n distinct levels; the others need a fair resolution.
    require_distinct_levels(space, n if method.endswith("lhd") else min(n, 2**12), dtype)
    require_memory(24 * n * space.d, f"a sample of {n:,} points", "stream a lattice_design")
    searches: dict[str, Callable[..., Any]] = {
        "llhd": lattice_design,
        "plhd": power_search,
        "olhd": anneal,
    }
    allowed = list(inspect.signature(searches[method]).parameters)[2:] if method in searches else []
    allowed = [name for name in allowed if name not in ("seed", "device")]
    for name in options.keys() - set(allowed):
        raise TypeError(f"{method} has no option {name!r}; it takes {allowed or 'none'}")

    if method == "llhd":
        design = lattice_design(n, space, seed=rng, device=where, **options)
        return design.points(dtype=dtype, device=where)
    if method == "plhd":
        generator = power_search(n, space.d, seed=rng, **options).best.tolist()
        warn_of_twins(n, generator)
        design = LatticeDesign(n, generator, rng.integers(n, size=space.d), space)
        return design.points(dtype=dtype, device=where)
    if method == "olhd":
        unit = (anneal(n, space.d, seed=rng, **options).best + 0.5) / n
    elif method == "grid":
        unit = _grid(n, space.d)
    elif method == "iid":
        unit = rng.random((n, space.d))
    else:
        unit = _from_scipy(method, n, space.d, rng)
    return space.from_unit(torch.from_numpy(np.ascontiguousarray(unit)).to(where)).to(dtype)


def _from_scipy(method: str, n: int, d: int, rng: np.random.Generator) -> np.ndarray:
    from scipy.stats import qmc  # slow to import, and lattices do without it

    if method == "lhd":
        return qmc.LatinHypercube(d, scramble=False, rng=rng).random(n)
    if method == "halton":
        return qmc.Halton(d, rng=rng).random(n)
    # SciPy warns of any size that is no power of 2.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        # The centre of the finest cell: an exact 0 has no normal quantile.
        return qmc.Sobol(d, rng=rng).random(n) + 2.0**-31


def _grid(n: int, d: int) -> np.ndarray:
    levels = [max(1, math.floor(n ** (1 / d) - 1e-9))] * d
    k = 0
    while math.prod(levels) < n:
        levels[k % d] += 1
        k += 1
    if n > 1 and 1 in levels:
        warn(
            f"a grid of {n:,} points holds {levels.count(1)} of {d} inputs constant; "
            f"use at least {2**d:,} points, or another design",
            DesignWarning,
        )
    index = np.arange(n, dtype=np.int64) * math.prod(levels) // n
    unit = np.empty((n, d))
    for k in reversed(range(d)):
        index, level = np.divmod(index, levels[k])
        unit[:, k] = (level + 0.5) / levels[k]
    return unit
