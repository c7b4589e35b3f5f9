"""Quadrature points and weights for a mean over the domain.

Intervals, and boxes in few inputs, get a Gauss–Legendre rule. On a shape, equal weights give three
digits. They are corrected to integrate polynomials exactly, whose integrals the divergence theorem
turns into sums over the boundary.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import torch
from scipy.special import roots_sh_legendre
from torch import Tensor

from llhd.integration import tent
from llhd.pinn.geometry.lattices import fibonacci, unit_lattice
from llhd.pinn.geometry.sampling import SubdomainSampler
from llhd.pinn.geometry.subdomains import Subdomain

#: The number of nodes in the rule, and of points in the sums over the boundary.
NODES = 2584
FINE = 2**18
#: The number of rays across the domain, and of points on each that bracket the boundary.
RAYS = 610
LOOKS = 257
#: The most polynomials that the rule is exact for, and their highest degree.
POLYNOMIALS = 200
DEGREE = 30
#: In more inputs, a tensor product of Gauss rules would have too few nodes along each.
GAUSS_INPUTS = 3
#: The lattice shifts of the rule for training, and of the separate one for the error estimate.
SHIFTS = (0.2371, 0.1013)


def quadrature(
    domain: SubdomainSampler, spare: bool, count: int = NODES, *, by_rays: bool = False
) -> Tensor:
    """Rows of a point and its weight. The weights add up to 1. A ``spare`` rule has other points.

    ``by_rays`` suits a boundary that is known only as a level set, unless it has thin parts.
    """
    d = domain.space.d
    geometry = domain.geometry
    shift = SHIFTS[spare]
    levels = round(count ** (1 / d)) + spare
    if d <= GAUSS_INPUTS and not geometry.shapes:
        return _gauss_rule([(geometry.low, geometry.high)], levels)
    if d == 1 and by_rays:
        ((ends, _),) = _crossings(domain, 0, shift)
        if len(ends):
            return _gauss_rule(list(zip(ends[::2], ends[1::2], strict=True)), levels)
    unit = unit_lattice(domain.candidates_for(count), d)
    nodes = domain.kept([tent((unit + shift).frac())])
    degree = max(p for p in range(DEGREE + 1) if math.comb(p + d, d) <= max(POLYNOMIALS, d + 1))
    basis = _Polynomials(*nodes.aminmax(dim=0), degree, min(geometry.shaped, default=0))
    integrals = sum(
        basis.at(x, integrated=True) @ outflow
        for x, outflow in (_crossings if by_rays else _boundary)(domain, basis.along, shift)
    )
    values = basis.at(nodes)
    missing = (integrals / integrals[-1] - values.mean(1))[:, None]  # type: ignore[index]
    change = torch.linalg.lstsq(values, missing, rcond=1e-5, driver="gelsd").solution
    return torch.cat([nodes, 1 / len(nodes) + change], 1)


#: Cached, since thousands of nodes take a fifth of a second.
_legendre_rule = cache(roots_sh_legendre)


def _gauss_rule(boxes: Sequence[tuple[Tensor, Tensor]], levels: int) -> Tensor:
    """The tensor-product Gauss–Legendre rule on boxes, each given by its low and high corner."""
    d = len(boxes[0][0])
    nodes, weights = (
        torch.cartesian_prod(*[torch.from_numpy(part)] * d).view(-1, d)
        for part in _legendre_rule(levels)
    )
    x = torch.cat([low + (high - low) * nodes for low, high in boxes])
    shares = torch.cat([(high - low).prod() * weights.prod(1) for low, high in boxes])
    return torch.cat([x, shares[:, None] / shares.sum()], 1)


def _boundary(domain: SubdomainSampler, k: int, shift: float) -> Iterator[tuple[Tensor, Tensor]]:
    """Blocks of boundary points, with each one's area times the normal's k-th component."""
    geometry = domain.geometry
    d = domain.space.d
    samplers = [
        SubdomainSampler(Subdomain(geometry, {k: float(end[k])}))
        for end in (geometry.low, geometry.high)
    ]
    if geometry.domain is not None:
        samplers.append(SubdomainSampler(Subdomain(geometry, surface=geometry.domain, inner=True)))
    pieces = sum(len(sampler.pieces) for sampler in samplers)
    for sampler, sign in zip(samplers, (-1, 1, 0), strict=False):
        for points, area in sampler.evenly(fibonacci(FINE / pieces), shift):
            outflow = torch.full_like(points[:, 0], sign) if sign else points[:, d + k]
            yield from zip(points[:, :d].split(2**12), (area * outflow).split(2**12), strict=True)


def _crossings(domain: SubdomainSampler, k: int, shift: float) -> Iterator[tuple[Tensor, Tensor]]:
    """Where rays along input k enter the domain, with −1, and where they leave it, with 1."""
    geometry = domain.geometry
    d = domain.space.d
    rays = geometry.low.new_zeros(RAYS if d > 1 else 1, LOOKS + 2, d)
    if d > 1:
        across = [j for j in range(d) if j != k]
        rays[:, :, across] = (unit_lattice(RAYS, d - 1) + shift / RAYS).frac()[:, None]
    steps = torch.arange(-1, LOOKS + 1, dtype=rays.dtype, device=rays.device) / (LOOKS - 1)
    rays[:, :, k] = steps.clamp(1e-12, 1 - 1e-12)
    rays = geometry.low + geometry.width * rays
    holds = geometry.holds(rays.flatten(0, 1)).view(len(rays), -1)
    holds[:, [0, -1]] = False  # the ray's ends are outside the box
    changes = holds[:, :-1] != holds[:, 1:]
    behind = rays[:, :-1][changes]
    ahead = rays[:, 1:][changes]
    leaves = holds[:, :-1][changes]
    for _ in range(35):
        middle = (behind + ahead) / 2
        is_behind = (geometry.holds(middle) == leaves)[:, None]
        behind, ahead = middle.where(is_behind, behind), ahead.where(is_behind, middle)
    yield behind, 2 * leaves.to(behind) - 1


class _Polynomials(NamedTuple):
    """Products of Chebyshev polynomials up to a total degree. The last is the constant."""

    low: Tensor
    high: Tensor
    degree: int
    #: The input whose polynomials are of the second kind, which are easy to integrate.
    along: int

    def at(self, x: Tensor, *, integrated: bool = False) -> Tensor:
        """The values ``(polynomials, n)``, or their antiderivatives up to a common factor."""
        scaled = (2 * (x - self.low) / (self.high - self.low) - 1).T
        first_kind = [torch.ones_like(scaled), scaled]
        second_kind = [torch.ones_like(scaled[0]), 2 * scaled[self.along]]
        for _ in range(self.degree):
            first_kind.append(2 * scaled * first_kind[-1] - first_kind[-2])
            second_kind.append(second_kind[1] * second_kind[-1] - second_kind[-2])
        by_input = torch.stack(first_kind[:-1], 1)
        for order in range(self.degree + 1):
            antiderivative = first_kind[order + 1][self.along] / (order + 1)
            by_input[self.along, order] = antiderivative if integrated else second_kind[order]
        # Each multiset assigns the degrees to the inputs, with one extra slot for unused degrees.
        deals = list(itertools.combinations_with_replacement(range(len(scaled) + 1), self.degree))
        factors = (own[[deal.count(k) for deal in deals]] for k, own in enumerate(by_input))
        return math.prod(factors, start=first_kind[0][0])
