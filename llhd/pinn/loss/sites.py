"""What a step computes once for each batch of points, since it does not depend on the weights."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from llhd.pinn.nn.first_layer import Entries
from llhd.pinn.problem.field import Key, derivatives, gradient, through_output
from llhd.pinn.problem.problem import Problem, spec_of
from llhd.pinn.problem.terms import HandoverTerm, Term

#: The map has (fields·derivatives)² entries at each point. For more rows autograd is faster.
MOST_ROWS = 16


class OutputMap(NamedTuple):
    """The fields' derivatives as level + matrix·(the network's), at each point."""

    #: ``(S, rows, n)`` and ``(S, rows, rows, n)``, with a row for each field and derivative.
    level: Tensor
    matrix: Tensor

    def applied(self, jets: Tensor) -> Tensor:
        """From the network's ``(S, fields, keys, n)`` to the fields' ``(keys, S·n, fields)``."""
        found = (self.matrix * jets.flatten(1, 2)[:, None]).sum(2) + self.level
        return found.unflatten(1, jets.shape[1:3]).permute(2, 0, 3, 1).flatten(1, 2)


class Sites(NamedTuple):
    """Points ``(S, n, ·)`` and, if they are known, their features and the map of ``output``."""

    x: Tensor
    features: Sequence[Entries] = ()
    output: OutputMap | None = None

    def part(self, points: slice, copies: int) -> Sites:
        """Some of the points, repeated for so many sets of weights."""
        cut = lambda values: values[..., points].expand(copies, *[-1] * values.ndim).flatten(0, 1)
        return Sites(
            cut(self.x.mT).mT,
            [entries._replace(values=cut(entries.values)) for entries in self.features],
            self.output and OutputMap(*map(cut, self.output)),
        )


class AffineOutputs:
    """The usual ``output``, u = g(x) + D(x)·raw, as a linear map of derivatives by Leibniz's rule.

    So the many passes of a step differentiate it once. Any other is left to autograd.
    """

    def __init__(self, problem: Problem, offset: Tensor, scale: Tensor) -> None:
        """The raw fields are ``offset + scale·network``."""
        self._problem = problem
        self._offset, self._scale = offset, scale
        self._rules: dict[int, _Leibniz | None] = {}

    def at(self, index: int, points: Tensor) -> OutputMap | None:
        """The map at a term's points ``(S, n, ·)``, if there is one."""
        term = self._problem.terms[index]
        if index not in self._rules:
            self._rules[index] = self._checked_rule(term, points[:1])
        rule = self._rules[index]
        return rule and self._map(term.keys, rule, points)

    def _map(self, keys: Sequence[Key], rule: _Leibniz, points: Tensor) -> OutputMap:
        """g is u where the network is 0, and D's columns are what each unit output adds to it."""
        seeds, n, _ = points.shape
        copies, fields = rule.raw.shape
        columns = points.flatten(0, 1).T[: self._problem.space.d].repeat(1, copies)
        needed = {k for key in keys for k in key}
        inputs = [x.detach().requires_grad_(k in needed) for k, x in enumerate(columns)]
        raw = rule.raw[:, None].repeat(1, seeds * n, 1).flatten(0, 1)
        source = derivatives(spec_of(self._problem).transform(raw, inputs), inputs)
        rows = [source(key, field).detach() for field in range(fields) for key in keys]
        values = torch.stack(rows).view(-1, copies, seeds, n).permute(2, 0, 1, 3)
        slopes = (values[:, :, 1:] - values[:, :, :1]).flatten(1, 2)
        matrix = slopes.index_select(1, rule.places).unflatten(1, (len(rows), -1)) * rule.counts
        return OutputMap(values[:, :, 0], matrix)

    def _checked_rule(self, term: Term, points: Tensor) -> _Leibniz | None:
        """The rule, if its map agrees with autograd for small and large values of the network."""
        fields, spec = len(self._scale), spec_of(self._problem)
        is_used = spec.output is not None and term.sides == 1 and not isinstance(term, HandoverTerm)
        if not is_used or fields * len(term.keys) > MOST_ROWS:
            return None
        points = points[:, :: max(1, points.shape[1] // 64)].repeat(1, 4, 1)
        inputs = points[0, :, : spec.space.d].unbind(1)
        turns = torch.arange(fields * len(term.keys) * points.shape[1], device=points.device)
        jets = turns.to(points).square().sin().view(1, fields, len(term.keys), 4, -1)
        jets = (jets * jets.new_tensor([[1e-2], [1.0], [1e2], [1e4]])).flatten(3)
        raw = jets[0].permute(1, 2, 0) * self._scale
        raw[0] += self._offset
        leaf = raw[0].clone().requires_grad_()
        (slope,) = gradient(spec.transform(leaf, inputs), [leaf], graph=True)
        if gradient(slope, [leaf])[0].any():
            return None
        source = through_output(spec.transform, dict(zip(term.keys, raw, strict=True)), inputs)
        rule = _leibniz(term.keys, self._offset, self._scale)
        found = self._map(term.keys, rule, points).applied(jets)
        rows = [source(key, field) for key in term.keys for field in range(fields)]
        expected = torch.stack(rows).unflatten(0, (-1, fields)).mT
        # The check also fails if g is so large beside D·scale that their difference loses digits.
        gaps, sizes = (
            part.unflatten(1, (4, -1)).abs().amax(2) for part in (found - expected, expected)
        )
        return rule if (gaps <= 1000 * torch.finfo(points.dtype).eps * sizes).all() else None


class _Leibniz(NamedTuple):
    #: The raw values ``(1 + fields, fields)`` for a network of 0, and of 1 in each field in turn.
    raw: Tensor
    #: For each entry of the matrix: the derivative of D that it holds, and how many times.
    places: Tensor
    counts: Tensor


def _leibniz(keys: Sequence[Key], offset: Tensor, scale: Tensor) -> _Leibniz:
    fields = len(scale)
    rows = [(field, key) for field in range(fields) for key in keys]
    places, counts = [], []
    for field, key in rows:
        for other, part in rows:
            count = math.prod(math.comb(key.count(k), part.count(k)) for k in set(part))
            rest = tuple((Counter(key) - Counter(part)).elements()) if count else ()
            places.append(rows.index((field, rest)) * fields + other)
            counts.append(count)
    raw = offset + torch.cat([torch.zeros_like(scale)[None], scale.diag()])
    by_entry = scale.new_tensor(counts).view(len(rows), -1, 1)
    return _Leibniz(raw, torch.tensor(places, device=scale.device), by_entry)
