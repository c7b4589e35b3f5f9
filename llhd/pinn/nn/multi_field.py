"""The built-in network as a whole: one ``TaylorNetwork`` for each group of fields."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._device.budget import chunk_size
from llhd._ops.taylor.reference import Factor, Layers
from llhd.pinn.nn.features import LocalFeature, distinct
from llhd.pinn.nn.first_layer import Entries, FourierFeature, scaled_ends
from llhd.pinn.nn.laplacian import contraction
from llhd.pinn.nn.polynomials import Series
from llhd.pinn.nn.series import SeriesNetwork
from llhd.pinn.nn.taylor import MLP, Subnetwork, TaylorNetwork
from llhd.pinn.problem.field import Key
from llhd.pinn.problem.problem import Problem

Subnetworks = tuple[Subnetwork, ...]
#: What files call the fields of a ``Subnetwork``.
STORED = ("spec", "inputs", "fields", "tones", "lenses")


def subnets_for(problem: Problem, spec: MLP, *, apart: bool = False) -> Subnetworks:
    """Fields with the same inputs share a subnetwork, unless they are to be kept ``apart``."""
    groups: dict[Any, list[int]] = {}
    for number, name in enumerate(problem.fields):
        inputs = tuple(problem.columns(problem.depends.get(name, problem.space.names)))
        groups.setdefault((inputs, apart and name), []).append(number)
    return tuple(Subnetwork(spec, inputs, tuple(fields)) for (inputs, _), fields in groups.items())


def with_local_features(
    subnets: Subnetworks, local_features: Sequence[LocalFeature]
) -> Subnetworks:
    """Each subnetwork with those of the local features that lie in its inputs and are new to it."""
    own = lambda subnet: (
        local for local in local_features if set(local.inputs) <= set(subnet.inputs)
    )
    return tuple(
        subnet._replace(local_features=distinct(subnet.local_features, own(subnet)))
        for subnet in subnets
    )


def describe_subnets(subnets: Subnetworks) -> list[dict[str, Any]]:
    return [dict(zip(STORED, (asdict(spec), *rest), strict=True)) for spec, *rest in subnets]


def rebuild_subnets(described: list[dict[str, Any]]) -> Subnetworks:
    return tuple(map(_rebuild_subnet, described))


def _rebuild_subnet(item: dict[str, Any]) -> Subnetwork:
    spec, inputs, fields, waves, places = (item.get(key, ()) for key in STORED)
    waves = tuple(FourierFeature(*wave) for wave in waves)
    local = tuple(LocalFeature(tuple(k), tuple(c), tuple(r), more) for k, c, r, more in places)
    spec = Series.rebuild(spec) if "products" in spec else MLP(**spec)
    return Subnetwork(spec, tuple(inputs), tuple(fields), waves, local)


def by_row(change: Callable[[Tensor], Tensor], tangent: Tensor) -> Tensor:
    """Apply a linear ``change`` of weights to every anchor and direction of a tangent."""
    rows = torch.stack([change(row) for row in tangent.flatten(0, 1)])
    return rows.unflatten(0, tangent.shape[:2])


class MultiFieldNetwork:
    """A ``Network`` with the subnetworks' weights end to end."""

    def __init__(self, subnets: Subnetworks, problem: Problem, kind: type[Layers] = Layers) -> None:
        self.subnets = subnets
        self.kind = kind
        self.parts: list[TaylorNetwork | SeriesNetwork] = [
            TaylorNetwork(own, problem, kind)
            if isinstance(own.spec, MLP)
            else SeriesNetwork(own, problem)
            for own in subnets
        ]
        ends = [0, *itertools.accumulate(part.size for part in self.parts)]
        self.spans = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.size = ends[-1]
        self.width = sum(part.width for part in self.parts)
        #: What refinement adds: anchors and directions ``(2, k, P)``.
        self.tangent: Tensor | None = None
        self.geometry = problem.geometry
        self.fields = len(problem.fields)
        self.regions = len(self.geometry.region_names)
        #: Each subnetwork's outputs. They are numbered by region, and within that by field.
        self.outputs = [
            [region * self.fields + field for region in range(self.regions) for field in b.fields]
            for b in subnets
        ]
        #: For each output, the subnetwork and the row of its last layer.
        self.places = [
            place
            for _, place in sorted(
                (output, (number, row))
                for number, outputs in enumerate(self.outputs)
                for row, output in enumerate(outputs)
            )
        ]

    def with_tangent(self, tangent: Tensor | None) -> MultiFieldNetwork:
        refined = copy.copy(self)
        refined.tangent = tangent
        return refined

    def initial(self, rng: np.random.Generator) -> np.ndarray:
        return np.concatenate([part.initial(rng) for part in self.parts])

    def parameter_shapes(self) -> list[tuple[int, ...]]:
        """Each layer's matrix and then its bias, in the order of the weights."""
        layered = [part for part in self.parts if isinstance(part, TaylorNetwork)]
        return [own for part in layered for shape in part.shapes for own in (shape, shape[:1])]

    def _joined(self, outputs: Sequence[Tensor]) -> Tensor:
        if len(outputs) == 1:
            return outputs[0]
        return torch.stack([outputs[number][:, row] for number, row in self.places], 1)

    def _own(self, number: int, cotangent: Tensor) -> Tensor:
        if len(self.parts) == 1:
            return cotangent
        return torch.stack([cotangent[:, output] for output in self.outputs[number]], 1)

    def _masks(self, x: Tensor) -> Tensor | None:
        """Which region each point ``(S, n, ·)`` reads, on each side: ``(S, sides, regions, n)``."""
        if self.regions == 1:
            return None
        d = self.geometry.space.d
        if x.shape[2] == 2 * d + 2:  # an interface's points name their two regions
            numbers = x[:, :, -2:].mT
        else:
            numbers = self.geometry.region(x[:, :, :d].flatten(0, 1)).view(len(x), 1, -1)
        return (numbers[:, :, None] == torch.arange(self.regions, device=x.device)[:, None]).to(x)

    def _selected(self, jets: Tensor, masks: Tensor | None) -> Tensor:
        if masks is None:
            return jets
        by_region = jets.unflatten(1, (1, self.regions, self.fields))
        return (by_region * masks[:, :, :, None, None]).sum(2).flatten(1, 2)

    def _scattered(self, cotangent: Tensor, masks: Tensor | None) -> Tensor:
        """The adjoint of ``_selected``."""
        if masks is None:
            return cotangent
        by_side = cotangent.unflatten(1, (-1, 1, self.fields))
        return (by_side * masks[:, :, :, None, None]).sum(1).flatten(1, 2)

    def values(self, theta: Tensor, x: Tensor, tangent: Tensor | None = None) -> Tensor:
        outputs = []
        for part, span in zip(self.parts, self.spans, strict=True):
            pairs = [] if tangent is None else tangent[:, :, span].unbind(1)
            changes = (part.changes(pair[0], pair[1], x) for pair in pairs)
            outputs.append(sum(changes, part.values(theta[span], x)))
        if self.regions == 1:
            return self._joined(outputs)
        first = self.geometry.region(x)[:, None] * self.fields
        return self._joined(outputs).gather(1, first + torch.arange(self.fields, device=x.device))

    def features(self, x: Tensor, keys: Sequence[Key], summed: frozenset[int]) -> list[Entries]:
        """What ``forward`` needs of the points alone, by subnetwork. A series needs nothing."""
        carried = contraction(tuple(keys), summed).keys
        layered = [part for part in self.parts if isinstance(part, TaylorNetwork)]
        return [part.features.entries(x, carried) for part in layered]

    def forward(
        self,
        theta: Tensor,
        x: Tensor,
        keys: Sequence[Key],
        summed: frozenset[int] = frozenset(),
        features: Sequence[Entries] = (),
    ) -> tuple[Tensor, Any]:
        if self.tangent is None:
            return self.bare_forward(theta, x, keys, summed, features)
        # Compute the tangent's change first, since it would overwrite the tape.
        carried = contraction(tuple(keys), summed)
        change = carried.spread(self._change(self.tangent.to(x), x, carried.keys))
        jets, tape = self.bare_forward(theta, x, keys, summed, features)
        return jets + self._selected(change, tape[1]), tape

    def bare_forward(
        self,
        theta: Tensor,
        x: Tensor,
        keys: Sequence[Key],
        summed: frozenset[int] = frozenset(),
        features: Sequence[Entries] = (),
    ) -> tuple[Tensor, Any]:
        carried = contraction(tuple(keys), summed)
        known = iter(features)
        found = [
            part.forward(theta[:, span], x, carried.keys, next(known, None))
            if isinstance(part, TaylorNetwork)
            else part.forward(theta[:, span], x, carried.keys)
            for part, span in zip(self.parts, self.spans, strict=True)
        ]
        masks = self._masks(x)
        jets = carried.spread(self._joined([jets for jets, _ in found]))
        return self._selected(jets, masks), ([tape for _, tape in found], masks, carried)

    def _change(self, tangent: Tensor, x: Tensor, keys: Sequence[Key]) -> Tensor:
        """The tangent's change to one seed's derivatives, in blocks that fit the cache."""

        def of_subnet(part: TaylorNetwork | SeriesNetwork, span: slice, block: Tensor) -> Tensor:
            pairs = tangent[:, :, None, span].unbind(1)
            changes = [part.forward_change(pair[0], pair[1], block, keys) for pair in pairs]
            return torch.stack(changes).sum(0)

        subnets = list(zip(self.parts, self.spans, strict=True))
        blocks = x.split(chunk_size(x.device, self.width * len(keys), 2**17), 1)
        return torch.cat(
            [self._joined([of_subnet(*b, block) for b in subnets]) for block in blocks], 3
        )

    def pull_back(self, tape: Any, cotangent: Tensor, out: Tensor) -> None:
        tapes, masks, carried = tape
        cotangent = carried.gather(self._scattered(cotangent, masks))
        for k, (part, span) in enumerate(zip(self.parts, self.spans, strict=True)):
            part.pull_back(tapes[k], self._own(k, cotangent), out[:, span])

    def jacobian(self, tape: Any, cotangent: Tensor, out: Tensor) -> None:
        tapes, masks, carried = tape
        cotangent = carried.gather(self._scattered(cotangent, masks))
        for k, (part, span) in enumerate(zip(self.parts, self.spans, strict=True)):
            part.jacobian(tapes[k], self._own(k, cotangent), out[:, span])

    def factors(self, tape: Any, cotangent: Tensor) -> list[Factor]:
        """The Jacobian's factors, by layer. A series has none."""
        tapes, masks, carried = tape
        cotangent = carried.gather(self._scattered(cotangent, masks))
        found = []
        for k, (part, span) in enumerate(zip(self.parts, self.spans, strict=True)):
            assert isinstance(part, TaylorNetwork)
            found += part.factors(tapes[k], self._own(k, cotangent), span.start)
        return found

    def layers(self, weights: Tensor) -> list[list[tuple[Tensor, Tensor]]]:
        """Views of each subnetwork's weights and biases, by layer, in one seed's ``(P,)``."""
        return [
            [(weight[0], bias[0]) for weight, bias in part.layers(weights[None, span])]
            for part, span in zip(self.parts, self.spans, strict=True)
        ]

    def affine(self, weights: Tensor, scale: Iterable[float], offset: Iterable[float]) -> Tensor:
        """The weights ``(P,)`` that give scale·(what these give) + offset, field by field."""
        weights = weights.clone()
        layers = self.layers(weights)
        levels = list(zip(scale, offset, strict=True)) * self.regions
        for (number, row), (times, plus) in zip(self.places, levels, strict=True):
            weight, bias = layers[number][-1]
            weight[row] *= times
            bias[row] = bias[row] * times + plus
        return weights

    def scaled_tangent(self, tangent: Tensor, scale: Any) -> Tensor:
        """The tangent with its outputs scaled as ``affine`` scales the weights'."""
        return by_row(lambda row: self.affine(row, scale, [0.0] * len(scale)), tangent)

    def adopt(self, old: MultiFieldNetwork, weights: Tensor, fresh: Tensor) -> Tensor:
        """The weights ``(P,)`` that give what ``weights`` gave in ``old``.

        This network may be wider, have more features and lie on another box. New units take their
        incoming weights from ``fresh``, and feed nothing yet.
        """
        adopted = fresh[: self.size].clone()
        ours = self.layers(adopted)
        theirs = old.layers(weights.to(fresh))
        for part, old_part, layers, old_layers in zip(
            self.parts, old.parts, ours, theirs, strict=True
        ):
            for (weight, bias), (old_weight, old_bias) in zip(layers, old_layers, strict=True):
                rows, columns = old_weight.shape
                weight[:rows] = 0
                weight[:rows, :columns] = old_weight
                bias[:rows] = old_bias
            weight, bias = (item[: old_part.width] for item in layers[0])
            for column, k in enumerate(part.columns):
                low, high = scaled_ends(part.axes[k])
                old_low, old_high = scaled_ends(old_part.axes[k])
                if k not in part.periodic and (low, high) != (old_low, old_high):
                    width = old_high - old_low
                    bias += weight[:, column] * (low + high - old_low - old_high) / width
                    weight[:, column] *= (high - low) / width
        return adopted
