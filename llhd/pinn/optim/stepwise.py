"""A Gauss–Newton step on a series, and stepwise regression on the problem linearised there."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from llhd.pinn.loss.objective import Batch, Objective, Piece
from llhd.pinn.nn.multi_field import MultiFieldNetwork
from llhd.pinn.nn.polynomials import Product, Series, singles
from llhd.pinn.optim.normal_equations import ByWeights

#: The ridge, as a share of the mean diagonal of JᵀJ. The next round's step removes its bias.
RIDGE = 1e-13
#: How often a step that raises the loss is halved.
HALVINGS = 6
#: A product stays or joins if it lowers the loss by this many times what pure noise would.
SIGNIFICANT = 6.0
#: A neighbour is this many degrees higher in one input. Even functions need steps of 2.
STEPS = (1, 2)
#: The polynomials of single inputs are always candidates, up to this degree.
ALWAYS_RATED = 12
#: In ranking candidates, a missing product has a log weight this far below the smallest.
ABSENT = 3.0
#: A round may add as many products as it keeps, and always this many.
LEAST_JOINING = 100
#: The most candidates that are scored in a round, and how many are scored at a time.
CANDIDATES = 2000
BLOCK = 1000


class SeriesStep:
    """One step for one seed whose network is a single series.

    Attributes:
        theta: the weights ``(1, P)`` after the step.
        residuals: ``(1, rows)``, before it.
    """

    def __init__(self, objective: Objective, theta: Tensor, batch: Batch) -> None:
        self.objective = objective
        self.batch = batch
        (self.subnet,) = objective.built_in.subnets
        assert isinstance(self.subnet.spec, Series)
        self.series = self.subnet.spec
        self.system = ByWeights(objective, theta, batch, whole=True)
        self.residuals = self.system.residuals
        self.theta = theta
        self.left = self.residuals
        if not self.system.factor(RIDGE * self.system.scale).all():
            return
        move = self.system.step()
        for halving in range(HALVINGS):
            trial = theta + move / 2**halving
            left = objective.residuals(trial, batch)
            if left.norm() < self.residuals.norm():
                self.theta = trial
                self.left = left
                break

    def following(self, most: int, rng: np.random.Generator) -> Series:
        """The next series: insignificant products are dropped, and the best neighbours added."""
        products = self.series.products
        fields = len(self.subnet.fields)
        chance = fields * float(self.left.square().sum()) / self.left.numel()
        weights = self._by_product(self.theta[0].square())
        worth = self._by_product(self.theta[0].square() / self.system.inverse_diagonal()[0])
        staying = (worth > SIGNIFICANT * chance).nonzero()[0].tolist()
        sizes = {products[k]: weights[k] ** 0.5 for k in staying}
        candidates = _neighbours(sizes, set(products), len(self.series.bases), rng)
        gains = self._gains(candidates)
        room = min(max(LEAST_JOINING, len(staying)), max(0, most - len(staying)))
        joining = [
            candidates[k] for k in np.argsort(-gains)[:room] if gains[k] > SIGNIFICANT * chance
        ]
        return replace(self.series, products=(*sizes, *joining))

    def _by_product(self, by_weight: Tensor) -> np.ndarray:
        """Sum a value per weight over the fields, giving one per product without the constant."""
        fields = len(self.subnet.fields)
        return by_weight[:-fields].view(fields, -1).sum(0).cpu().numpy()

    def _gains(self, candidates: Sequence[Product]) -> np.ndarray:
        """The fall in the linearised loss if each candidate alone were added and all weights
        refitted.
        """
        system = self.system
        transposed = system.transposed
        assert transposed is not None
        unexplained = (self.left + system.step(self.left)[:, None] @ transposed)[0, 0]
        pieces = list(self.objective.pieces(self.theta, self.batch))
        gains = []
        for at in range(0, len(candidates), BLOCK):
            columns = self._columns(candidates[at : at + BLOCK], pieces)
            known = transposed[0] @ columns.T
            known = torch.linalg.solve_triangular(system.lower[0], known, upper=False)
            square = columns.square().sum(1)
            new = (square - known.square().sum(0)).maximum(1e-10 * square)
            gains.append(self._by_product(((columns @ unexplained) ** 2 / new).nan_to_num(0.0)))
        return np.concatenate([[], *gains])

    def _columns(self, products: Sequence[Product], pieces: Sequence[Piece]) -> Tensor:
        """The transposed Jacobian ``(weights, rows)`` of a series of these products."""
        subnet = self.subnet._replace(spec=replace(self.series, products=tuple(products)))
        network = MultiFieldNetwork((subnet,), self.objective.problem)
        columns = self.theta.new_empty(1, network.size, self.left.shape[1])
        zeros = self.theta.new_zeros(1, network.size)
        for piece in pieces:
            piece.jacobian_at(network, zeros, columns[:, :, piece.rows])
        return columns[0]


def _neighbours(
    sizes: dict[Product, float], tried: set[Product], d: int, rng: np.random.Generator
) -> list[Product]:
    """Candidates one step in degree above the products in ``sizes``, ranked with Gumbel noise."""
    logs = {product: math.log(size) for product, size in sizes.items()}
    absent = min(logs.values(), default=0.0) - ABSENT
    logs[()] = max(logs.values(), default=0.0)
    # Single polynomials count as parents too, since a product such as x·y may lack all lower terms.
    parents = [*logs, *singles(d, max(STEPS))]
    above = (_moved(product, k, step) for product in parents for k in range(d) for step in STEPS)
    found = dict.fromkeys([*above, *singles(d, ALWAYS_RATED)])
    new = [product for product in found if product not in tried]

    def promise(product: Product) -> float:
        """The mean log weight of the products one step below this one."""
        below = ([_moved(product, k, -step) for step in STEPS] for k, _ in product)
        return sum(max(logs.get(own, absent) for own in line) for line in below) / len(product)

    scores = np.array(list(map(promise, new))) + rng.gumbel(size=len(new))
    return [new[k] for k in np.argsort(-scores)[:CANDIDATES]]


def _moved(product: Product, k: int, step: int) -> Product:
    """The product with its degree in input k changed by ``step``."""
    degrees = dict(product)
    degrees[k] = degrees.get(k, 0) + step
    return tuple(sorted(pair for pair in degrees.items() if pair[1]))
