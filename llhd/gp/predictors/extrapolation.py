"""The variance to add where a query is unlike every run that was held out.

A fitted kernel drops any effect that the runs never showed, such as an interaction between inputs
that were varied one at a time. So the runs' layout is tested with fixed reference kernels. If a
query's posterior variance under one of them is far above that of held-out runs, it is added to the
query's own.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from llhd._common.containers import is_symbolic
from llhd._device.budget import chunk_size
from llhd._device.state import State, with_fields
from llhd._ops import stationary
from llhd.gp import linalg
from llhd.gp.windows.lattice import smoothstep

#: The reference kernels. Polynomials of these degrees detect confounded effects, an additive kernel
#: the gaps between a grid's levels, and a Matérn kernel plain distance.
REFERENCES: tuple[int | str, ...] = (1, 2, 3, "additive", "matern32")
#: The reference kernels that detect the border of the runs' region, and not gaps within it.
BORDERS = (1, 2, "matern32")
#: A query is outside that region if one of their variances is this many times its limit.
OUTSIDE = 4.0
#: The most runs that the reference kernels are conditioned on, and the most that those are chosen
#: from.
ANCHORS = 400
CANDIDATES = 20_000
#: The reference kernels' nugget is the fit's squared error, clamped to this range.
NUGGETS = (1e-10, 1e-3)
#: A kernel's limit is `MARGIN` times the variance that a share `FEW` of the held-out runs exceed.
MARGIN = 3.0
FEW = 0.05
#: The prior std of an effect that the runs never showed, in units of the output's spread.
SURPRISE = 1.5

Reference = int | str


@with_fields
class Extrapolation(State):
    """From encoded points to a variance on the standardised scale.

    Attributes:
        anchors: ``(m, D)``, runs that cover the others, in standard coordinates.
        centre, scale: ``(D,)``, the map to those coordinates, in which the inputs' distribution
            has the mean 0 and a mean square length of 1.
        limits: for each of the ``references``, the variance from which a query is beyond the runs.
        nugget: the variance below which an effect at the runs would go unnoticed.
    """

    KEYS = ("anchors", "centre", "scale", "limits", "nugget")

    references: Sequence[Reference]
    anchors: Tensor
    centre: Tensor
    scale: Tensor
    limits: Tensor
    nugget: Tensor

    def __post_init__(self) -> None:
        factors = [_factor(kind, self.anchors, self.nugget) for kind in self.references]
        self.whitening = linalg.inverse_transpose(torch.stack(factors))

    def forward(self, unit: Tensor) -> Tensor:
        if is_symbolic(unit):
            return self._added(unit)
        step = chunk_size(unit.device, len(self.references) * len(self.anchors), 2**19)
        return torch.cat([self._added(part) for part in unit.split(step)])

    @property
    def has_border(self) -> bool:
        """Whether the runs keep to a part of the space."""
        return any(kind in BORDERS for kind in self.references)

    def outside(self, unit: Tensor) -> Tensor:
        """Which points lie clearly outside that part."""
        rows = [k for k, kind in enumerate(self.references) if kind in BORDERS]
        step = chunk_size(unit.device, len(self.references) * len(self.anchors), 2**19)
        beyond = torch.cat([self.variances(part) for part in unit.split(step)], 1)
        beyond = beyond > OUTSIDE * self.limits[:, None]
        return functools.reduce(torch.logical_or, (beyond[k] for k in rows), beyond[0] & False)

    def _added(self, unit: Tensor) -> Tensor:
        variances = self.variances(unit)
        beyond = smoothstep((variances / self.limits[:, None] - 1).clamp(0, 1))
        return SURPRISE**2 * (beyond * variances).sum(0)

    def variances(self, unit: Tensor) -> Tensor:
        """``(references, q)``, given the anchors."""
        x = (unit - self.centre) * self.scale
        rows = torch.stack([_covariance(kind, x, self.anchors) for kind in self.references])
        prior = [_covariance(kind, x[:, None], x[:, None]).flatten() for kind in self.references]
        return torch.stack(prior) - (rows @ self.whitening).square().sum(-1)


def find_extrapolation(
    runs: Tensor, clusters: Tensor | None, new: Tensor, error: Tensor
) -> Extrapolation | None:
    """The variance to add beyond the encoded ``runs``, or None if they fill the space.

    ``new`` is a sample of the space. Runs are held out by their ``clusters``, or else one at a
    time. ``error`` is the fit's, on the standardised scale.
    """
    centre = new.mean(0)
    spread = new.std(0)
    varies = spread > 0
    scale = (spread * varies.sum().sqrt()).reciprocal().where(varies, 0.0)
    x = (runs - centre) * scale
    chosen = _farthest_first(x)
    if len(chosen) < 2:
        return None
    anchors = x[chosen]
    labels = None if clusters is None else clusters[chosen]
    nugget = error.square().nan_to_num(1.0).clamp(*NUGGETS).view(1)
    held_out = torch.stack([_held_out(kind, anchors, labels, nugget) for kind in REFERENCES])
    limits = MARGIN * held_out.quantile(1 - FEW, dim=1)

    every = Extrapolation(REFERENCES, anchors, centre, scale, limits, nugget)
    needed = (every.variances(new) > limits[:, None]).double().mean(1) > FEW
    references = [kind for kind, used in zip(REFERENCES, needed.tolist(), strict=True) if used]
    if not references:
        return None
    return Extrapolation(references, anchors, centre, scale, limits[needed], nugget)


def _covariance(reference: Reference, a: Tensor, b: Tensor) -> Tensor:
    if reference == "additive":  # with a length scale of a quarter of each input's range
        inputs = a.shape[-1]
        gaps = (a[..., :, None, k] - b[..., None, :, k] for k in range(inputs))
        return (
            functools.reduce(torch.add, ((-2 / 3 * inputs * gap**2).exp() for gap in gaps)) / inputs
        )
    if isinstance(reference, str):
        rate = stationary.stretch(reference, a.new_full((), 3.0))
        return stationary.profile_of(reference, stationary.squared_distances(rate * a, rate * b))
    products = a @ b.mT
    terms = (products**order / math.factorial(order) for order in range(1, reference + 1))
    return sum(terms, torch.ones_like(products))


def _factor(reference: Reference, anchors: Tensor, nugget: Tensor) -> Tensor:
    return linalg.cholesky(_covariance(reference, anchors, anchors), float(nugget))


def _held_out(
    reference: Reference, anchors: Tensor, labels: Tensor | None, nugget: Tensor
) -> Tensor:
    """Each anchor's variance without itself or its cluster, the nugget included."""
    precision = torch.cholesky_inverse(_factor(reference, anchors, nugget))
    if labels is None:
        return 1 / precision.diagonal()
    return torch.linalg.inv(precision * (labels[:, None] == labels)).diagonal()


def _farthest_first(x: Tensor) -> Tensor:
    """The rows of up to ``ANCHORS`` points, chosen by farthest-point sampling."""
    rows = torch.arange(0, len(x), 1 + len(x) // CANDIDATES, device=x.device)
    candidates = x[rows].cpu()
    gaps = torch.full_like(candidates[:, 0], math.inf)
    chosen: list[int] = []
    while len(chosen) < ANCHORS and gaps.max() > 0:
        chosen.append(int(gaps.argmax()))
        gaps = gaps.minimum((candidates - candidates[chosen[-1]]).square().sum(1))
    return rows[rows.new_tensor(chosen)]
