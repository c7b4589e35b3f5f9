"""Reading a solution's network and problem from a file or a pickle, of any version."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from llhd._storage.old_names import OldObject
from llhd._storage.plans import rebuild_space
from llhd.pinn.equations import EQUATIONS
from llhd.pinn.geometry.shapes import rebuild_shape
from llhd.pinn.nn.multi_field import describe_subnets
from llhd.pinn.nn.piecewise import PiecewiseNetwork, SlabNetwork
from llhd.pinn.nn.taylor import MLP, Subnetwork
from llhd.pinn.problem.problem import Problem, outline


def stored_network(
    problem: Problem, described: dict[str, Any], weights: Tensor, tangents: Tensor | None
) -> PiecewiseNetwork:
    if "patches" in described:
        return PiecewiseNetwork.rebuild(problem, described, weights, tangents)
    # Version 1 holds one MLP's options.
    return PiecewiseNetwork(
        problem, [SlabNetwork((Subnetwork.whole(MLP(**described), problem),), weights)], None
    )


def pickled_network(old: OldObject) -> dict[str, Any]:
    """The built-in network of a pickle that has no version, as a file of version 2 holds it."""
    described = []
    for network, span, anchors in zip(old.networks, old.spans, old.anchors, strict=True):
        parts = describe_subnets(network.branches)
        described.append({"branches": parts, "span": span, "anchors": anchors})
    return {"time": old.time, "patches": described}


def stored_problem(header: dict[str, Any]) -> Problem | None:
    if header["recipe"]:
        return EQUATIONS[header["recipe"][0]](**header["recipe"][1])
    shape = header.get("shape", {"domain": None, "regions": []})
    if header["output"] or shape is None:
        return None
    domain = shape["domain"] and rebuild_shape(shape["domain"])
    regions = {name: rebuild_shape(described) for name, described in shape["regions"]}
    options = {name: header[name] for name in ("fields", "periodic")}
    options["parameters"] = header.get("parameters", ())
    return outline(rebuild_space(header["inputs"]), domain, regions, **options)
