"""The checks that a shape fits its space, and that its conditions cover it."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from llhd.pinn.geometry.domain import Geometry
from llhd.pinn.geometry.lattices import unit_lattice
from llhd.pinn.geometry.parametrizations import surfaces
from llhd.pinn.geometry.sampling import SubdomainSampler
from llhd.pinn.geometry.shapes import Shape
from llhd.pinn.geometry.subdomains import Subdomain
from llhd.pinn.problem import roles
from llhd.pinn.problem.faces import face_label, face_normal
from llhd.pinn.problem.roles import walls
from llhd.pinn.problem.spec import ProblemSpec
from llhd.pinn.problem.terms import Term
from llhd.warnings import ProblemWarning, warn


def interior(geometry: Geometry) -> SubdomainSampler | None:
    """The sampler of the domain's interior, or None if the domain is the box."""
    for shape in geometry.shapes:
        for part in shape.primitives():
            _require_in_space(geometry, part)
    if geometry.domain is None:
        return None
    sampler = SubdomainSampler(Subdomain(geometry))
    if not sampler:
        raise ValueError(
            f"the domain {geometry.domain} is empty; check the order around each '-', and that the "
            "shapes around each '&' overlap"
        )
    return sampler


def _require_in_space(geometry: Geometry, shape: Shape) -> None:
    x = geometry.low + geometry.width * unit_lattice(233, geometry.space.d)
    found = [x]
    for chart in (chart for charts in surfaces(shape, geometry) for chart in charts):
        on_surface = x.clone()
        columns = list(chart.columns)
        on_surface[:, columns] = chart.place(unit_lattice(233, len(x.T))[:, : chart.dims])[0]
        found.append(on_surface[on_surface.isfinite().all(1)].clamp(geometry.low, geometry.high))
    rounding = 1e-9 * geometry.steepest(shape) @ geometry.width
    if not (geometry.distance(shape, torch.cat(found)) <= rounding).any():
        raise ValueError(f"{shape} lies outside the space; move it, or widen the space")


def wall_subdomains(spec: ProblemSpec, terms: Sequence[Term]) -> list[Subdomain]:
    geometry = spec.geometry
    subdomains = [Subdomain(geometry, face) for face in walls(spec, terms)]
    if geometry.domain:
        frame = roles.frame(spec, terms)
        across = frame.space if frame else None
        subdomains.append(Subdomain(geometry, surface=geometry.domain, inner=True, across=across))
    return subdomains


def covered(terms: Sequence[Term], x: Tensor, nudge: Tensor) -> Tensor:
    """Whether one of the terms holds at each point of a surface. ``nudge`` steps out across it."""
    found = torch.zeros_like(x[:, 0], dtype=torch.bool)
    for term in terms:
        on_a_surface = len(term.face) == 1 or bool(term.sampler and term.sampler.subdomain.oriented)
        holds = torch.full_like(found, on_a_surface)
        for k, at in term.face.items():
            holds &= (x[:, k] - at).abs() < nudge[:, k].abs()
        found |= holds & (term.sampler.subdomain.sign(x, nudge) != 0) if term.sampler else holds
    return found


def _bare_place(
    spec: ProblemSpec, terms: Sequence[Term], places: Sequence[Subdomain]
) -> str | None:
    """The label of a point on these surfaces at which no term holds, or None."""
    geometry = spec.geometry
    d = spec.space.d
    for sampler in filter(None, map(SubdomainSampler, places)):
        points = sampler.draw(sampler.counts(4000), 0.318)
        x = points[:, :d]
        normals = points[:, d : 2 * d]
        if not sampler.subdomain.oriented:
            normals = torch.zeros_like(x)
            for k, sign in face_normal(spec, sampler.subdomain.face).items():
                normals[:, k] = sign
        bare = x[~covered(terms, x, geometry.nudge(normals))]
        if len(bare) > (d > 1):  # one point may lie on a corner
            middle = bare[len(bare) // 2].round(decimals=12).tolist()
            return face_label(spec, {k: middle[k] for k in sorted(geometry.shaped)})
    return None


def _shaped_space(spec: ProblemSpec, terms: Sequence[Term]) -> set[int]:
    frame = roles.frame(spec, terms)
    return spec.geometry.shaped & frame.space if frame else spec.geometry.shaped


def warn_of_bare_boundary(spec: ProblemSpec, terms: Sequence[Term]) -> None:
    """Warn of a boundary without a condition. Finite elements would assume a natural one there."""
    diffuses = all((k, k) in terms[0].keys for k in _shaped_space(spec, terms))
    if spec.geometry.domain is None or spec.output or not diffuses:
        return
    if place := _bare_place(spec, terms, wall_subdomains(spec, terms)):
        warn(
            f"the boundary has no condition near {place}, so the solution may not be unique; "
            "none is assumed, so write u.dn() for an insulated wall",
            ProblemWarning,
        )


def require_joined_regions(spec: ProblemSpec, terms: Sequence[Term]) -> None:
    geometry = spec.geometry
    seams = [Subdomain(geometry, region=k, interface=True) for k in range(len(geometry.regions))]
    if place := _bare_place(spec, [term for term in terms if term.sides == 2], seams):
        raise ValueError(
            f"nothing joins the regions that meet near {place}; add an Interface with the "
            "conditions on value and flux"
        )


def require_planned_cuts(spec: ProblemSpec, terms: Sequence[Term]) -> None:
    """The box may cut the domain only at a face that is periodic or that a condition names."""
    geometry = spec.geometry
    named = [term.face for term in terms]
    cut = geometry.columns(geometry.domain) if geometry.domain else []
    for k in filter(_shaped_space(spec, terms).__contains__, cut):
        for sign, at in ((-1, spec.ranges[k].low), (1, spec.ranges[k].high)):
            x = geometry.low + geometry.width * unit_lattice(4181, spec.space.d)
            x[:, k] = at + sign * 1e-4 * geometry.width[k]
            planned = {k: at} in named or spec.space.names[k] in spec.periodic
            if not planned and not geometry.in_a_hole(x).all():
                raise ValueError(
                    f"the domain reaches outside the space at {face_label(spec, {k: at})}; "
                    "widen the space, or cut the domain with & Box(...)"
                )
