"""A network of the other inputs, with held parameters folded into its first layer."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from llhd.pinn.nn.features import LocalFeature
from llhd.pinn.nn.multi_field import MultiFieldNetwork, by_row
from llhd.pinn.nn.piecewise import PiecewiseNetwork, SlabNetwork
from llhd.pinn.nn.polynomials import Product, Series
from llhd.pinn.nn.series import SeriesNetwork
from llhd.pinn.nn.taylor import Subnetwork, TaylorNetwork
from llhd.pinn.nn.user_module import module_inputs
from llhd.pinn.problem.problem import Problem


class HeldModule(torch.nn.Module):
    """The user's module, given the columns of the free inputs alone."""

    def __init__(self, module: torch.nn.Module, row: Tensor, free: list[int]) -> None:
        super().__init__()
        self.module = copy.deepcopy(module)
        self.free = free
        self.row: Tensor
        self.register_buffer("row", row)

    def forward(self, x: Tensor) -> Tensor:
        columns = list(self.row.expand(x.shape[0], -1).unbind(1))
        for k, column in zip(self.free, x.unbind(1), strict=True):
            columns[k] = column
        return self.module(torch.stack(columns, 1))


def held_network(
    network: torch.nn.Module, family: Problem, member: Problem, values: Mapping[str, float]
) -> torch.nn.Module:
    names = family.space.names
    like = next(network.parameters())
    pairs = zip(names, family.space.axes, strict=True)
    point = like.new_tensor([[values.get(name, axis.low) for name, axis in pairs]])
    if not isinstance(network, PiecewiseNetwork):
        owners = [name for name in names for _ in range(1 + (name in family.periodic))]
        free = [k for k, name in enumerate(owners) if name not in values]
        return HeldModule(network, module_inputs(family, point), free)
    #: Maps each free input's position in the family to its position in the member.
    moved = {names.index(name): k for k, name in enumerate(member.space.names)}
    slabs = zip(network.networks, network.nets(), strict=True)
    nets = [_held_slab(built, net, point, moved) for built, net in slabs]
    return PiecewiseNetwork(member, nets, moved.get(network.time))  # type: ignore[arg-type]


def _held_slab(
    network: MultiFieldNetwork, net: SlabNetwork, point: Tensor, moved: Mapping[int, int]
) -> SlabNetwork:
    held = [
        _held_part(part, point, moved)
        if isinstance(part, TaylorNetwork)
        else _held_series(part, point, moved)
        for part in network.parts
    ]
    subnets, matrices = zip(*held, strict=True)
    fold = partial(_folded, network, matrices)
    tangent = None if net.tangent is None else by_row(fold, net.tangent)
    return SlabNetwork(subnets, fold(net.weights.detach()), net.span, tangent)


def _folded(network: MultiFieldNetwork, matrices: tuple[Tensor, ...], weights: Tensor) -> Tensor:
    """Fold the held inputs into the first layer. The map is linear, so it serves tangents too."""
    parts = []
    for ((weight, bias), *later), matrix in zip(network.layers(weights), matrices, strict=True):
        first = weight @ matrix
        parts += [first[:, :-1].flatten(), bias + first[:, -1]]
        parts += [part.flatten() for layer in later for part in layer]
    return torch.cat(parts)


def _held_part(
    part: TaylorNetwork, point: Tensor, moved: Mapping[int, int]
) -> tuple[Subnetwork, Tensor]:
    """The new subnetwork, and the matrix M with old features = M·(new features, 1)."""
    subnet = part.subnet
    at_point = part.features.values(point)[0].tolist()
    owners = [*part.columns, *(wave.input for wave in subnet.waves for _ in range(2))]
    #: For each old feature: the new one, or −1 for the constant, and the factor on it.
    entries: list[tuple[int, float]] = []
    count = 0
    for owner, value in zip(owners, at_point, strict=False):
        entries.append((count, 1.0) if owner in moved else (-1, value))
        count += owner in moved
    local_features = []
    for local in subnet.local_features:
        new, own = _held_local(local, point[0].tolist(), part.features.local.periods, moved)
        entries += [(count + place if new else -1, factor) for place, factor in own]
        if new:
            local_features.append(new)
            count += 1 + new.dipoles * len(new.inputs)
    matrix = point.new_zeros(len(entries), count + 1)
    for row, (column, factor) in enumerate(entries):
        matrix[row, column] = factor
    inputs = tuple(moved[k] for k in subnet.inputs if k in moved)
    if not inputs:
        raise ValueError("a field depends on the held parameters alone; call the solution instead")
    waves = tuple(w._replace(input=moved[w.input]) for w in subnet.waves if w.input in moved)
    return Subnetwork(subnet.spec, inputs, subnet.fields, waves, tuple(local_features)), matrix


def _held_series(
    part: SeriesNetwork, point: Tensor, moved: Mapping[int, int]
) -> tuple[Subnetwork, Tensor]:
    """As ``_held_part``, for a series. Products that differ only in held factors are merged."""
    factors = part.tape(point[None], [()])[0][0, :, 0].tolist()
    places: dict[Product, int] = {}
    columns = []
    values = []
    for product in part.series.products:
        free = tuple((moved[k], degree) for k, degree in product if k in moved)
        columns.append(places.setdefault(free, len(places)) if free else -1)
        values.append(math.prod(factors[part.row(*own)] for own in product if own[0] not in moved))
    matrix = point.new_zeros(len(columns), len(places) + 1)
    matrix[range(len(columns)), columns] = point.new_tensor(values)
    series = Series(tuple(part.series.bases[k] for k in moved), tuple(places))
    return Subnetwork(series, tuple(moved.values()), part.subnet.fields), matrix


def _held_local(
    local: LocalFeature, point: list[float], periods: Sequence[float], moved: Mapping[int, int]
) -> tuple[LocalFeature | None, list[tuple[int, float]]]:
    """A local feature with some inputs held, and each old feature's new position and factor.

    With c = 1 + Σ s² over the held inputs, 2/(c + |s|²) is 1/c times a feature with radii·√c.
    """
    free = []
    offsets = {}
    c = 1.0
    for k, centre, radius in zip(local.inputs, local.centre, local.radii, strict=True):
        if k in moved:
            free.append((moved[k], centre, radius))
            continue
        gap = chord = point[k] - centre
        if turn := periods[k] and 2 * math.pi / periods[k]:
            chord = 2 * math.sin(turn * gap / 2) / turn
            gap = math.sin(turn * gap) / turn
        offsets[k] = gap / radius
        c += (chord / radius) ** 2
    monopole = (1 if free else 2) / c
    entries = [(0, monopole)]
    places = iter(range(1, len(free) + 1))
    for k in local.inputs * local.dipoles:
        entries.append((next(places), c**-0.5) if k in moved else (0, offsets[k] * monopole))
    if not free:
        return None, entries
    inputs, centres, radii = zip(*free, strict=True)
    return LocalFeature(inputs, centres, tuple(c**0.5 * r for r in radii), local.dipoles), entries
