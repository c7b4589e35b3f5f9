"""Quadrature rules for a ``Mean``: one over the domain, or one per value of the parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from llhd.pinn.geometry.domain import Geometry
from llhd.pinn.geometry.lattices import chebyshev, unit_lattice
from llhd.pinn.geometry.quadrature import quadrature
from llhd.pinn.geometry.sampling import SubdomainSampler
from llhd.pinn.geometry.shapes import sliced
from llhd.pinn.geometry.subdomains import Subdomain
from llhd.pinn.problem.spec import ProblemSpec
from llhd.pinn.problem.terms import (
    MeanTerm,
    Term,
)
from llhd.space import subspace

#: The number of slices for one, two and more parameters, and of nodes in a slice with that many
#: inputs.
SLICES = (21, 55, 144)
NODES = (144, 610, 987)


def with_rules(spec: ProblemSpec, term: Term, value: float, parameters: Sequence[int]) -> MeanTerm:
    if not 0 < len(parameters) < spec.space.d:
        domain = spec.interior or SubdomainSampler(Subdomain(spec.geometry))
        nodes, spare = (quadrature(domain, is_spare) for is_spare in (False, True))
        return MeanTerm(**vars(term), value=value, points=nodes, spare=spare)
    count = SLICES[min(len(parameters), len(SLICES)) - 1]
    lattice = unit_lattice(count, len(parameters))
    # The spare rule is shifted by half a step, so the error estimate tests values between
    # training's.
    nodes, spare = (
        _by_slice(spec, parameters, (lattice + is_spare / 2 / count).frac(), is_spare)
        for is_spare in (False, True)
    )
    return MeanTerm(**vars(term), value=value, points=nodes, spare=spare, slices=count)


def _by_slice(spec: ProblemSpec, parameters: Sequence[int], unit: Tensor, spare: bool) -> Tensor:
    """Rows of a point and its weight, with as many for each slice."""
    space = spec.space
    others = [k for k in range(space.d) if k not in parameters]
    names = [space.names[k] for k in parameters]
    values = subspace(space, parameters).from_unit(chebyshev(unit))
    is_moving = spec.geometry.domain is not None and not set(names).isdisjoint(
        spec.geometry.domain.inputs
    )
    rules: list[Tensor] = []
    rule = None
    for row in values:
        if is_moving or rule is None:
            held = dict(zip(names, row.tolist(), strict=True))
            rule = _rule(spec, others, held, spare, is_moving)
        if rule is not None:
            whole = rule.new_empty(len(rule), space.d + 1)
            whole[:, [*others, space.d]] = rule
            whole[:, list(parameters)] = row
            rules.append(whole)
    if not rules:
        raise ValueError(f"the domain holds too few values of {', '.join(names)}; narrow the space")
    # An empty slice has no mean, so another slice is repeated in its place.
    rules = [rules[k % len(rules)] for k in range(len(values))]
    longest = max(map(len, rules))
    return torch.cat([_padded(rule, longest) for rule in rules])


def _rule(
    spec: ProblemSpec, inputs: list[int], held: Mapping[str, float], spare: bool, is_moving: bool
) -> Tensor | None:
    space = subspace(spec.space, inputs)
    names = space.names
    periodic = [name for name in spec.periodic if name in names]
    shape = spec.geometry.domain and sliced(spec.geometry.domain, held, names[0])
    domain = SubdomainSampler(Subdomain(Geometry(space, periodic, shape, {})))
    nodes = NODES[min(space.d, len(NODES)) - 1]
    return quadrature(domain, spare, nodes, by_rays=is_moving or space.d == 1) if domain else None


def _padded(rule: Tensor, length: int) -> Tensor:
    filler = rule[:1].repeat(length - len(rule), 1)
    filler[:, -1] = 0
    return torch.cat([rule, filler])
