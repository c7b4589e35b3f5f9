"""The network, the field scales and the weights with which a run starts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from llhd.pinn.initialization import feature_placement
from llhd.pinn.initialization.scaling import FieldScales, narrow_sources
from llhd.pinn.loss.collocation import WEIGHTS, streams
from llhd.pinn.loss.objective import Objective
from llhd.pinn.nn.first_layer import FourierFeature
from llhd.pinn.nn.multi_field import (
    MultiFieldNetwork,
    Subnetworks,
    subnets_for,
    with_local_features,
)
from llhd.pinn.nn.piecewise import SlabNetwork
from llhd.pinn.nn.taylor import MLP
from llhd.pinn.problem.problem import Problem, infers_a_field, member_columns
from llhd.pinn.training.loop import NotFiniteError, Run
from llhd.pinn.training.settings import CURVED, Settings

#: A warm start counts as this many earlier steps, which skips the start-up schedules.
TRAINED = 1000


def first_subnets(
    problem: Problem, settings: Settings, field_scales: FieldScales, device: torch.device
) -> Subnetworks:
    assert isinstance(settings.network, MLP)
    if not settings.own_network:
        return subnets_for(problem, settings.network)
    # Separate subnetworks, so that each field gets its own weight decay.
    if infers_a_field(problem):
        return subnets_for(problem, settings.network, apart=True)
    waves = list(field_scales.waves)
    if settings.network == CURVED["network"]:
        waves += _slow_waves(problem)
    tuned = tuple(
        subnet._replace(waves=tuple(wave for wave in waves if wave.input in subnet.inputs))
        for subnet in subnets_for(problem, settings.network)
    )
    sources = narrow_sources(problem, field_scales, device, settings.by_member)
    return with_local_features(tuned, [*feature_placement.of_shape(problem), *sources])


def _slow_waves(problem: Problem) -> list[FourierFeature]:
    """A Fourier feature of two radians across each input that is no parameter and not periodic."""
    others = {*member_columns(problem), *problem.columns(problem.periodic)}
    axes = enumerate(problem.space.axes)
    return [FourierFeature(k, 2 / (a.high - a.low)) for k, a in axes if k not in others]


def open_run(
    objective: Objective,
    settings: Settings,
    seeds: Sequence[int],
    earlier: tuple[MultiFieldNetwork, Tensor] | None,
    unknowns: Mapping[str, float],
    trained: int = 0,
    draw: int = 0,
) -> Run:
    """Start a run from random weights, or from an ``earlier`` network in the fields' own units."""
    theta = objective.initial(streams(seeds, WEIGHTS, draw))
    network = objective.network
    starts = {**objective.problem.unknowns, **unknowns}
    theta[:, network.size :] = objective.coefficients.raw(starts.values())
    if not isinstance(network, MultiFieldNetwork):
        return Run(objective, settings, seeds, theta)
    offset, scale = (np.array(part) for part in objective.field_scales[:2])
    if earlier is not None:
        weights = network.adopt(*earlier, theta[0].double())
        theta[:, : network.size] = network.affine(weights, 1 / scale, -offset / scale)
    try:
        return Run(objective, settings, seeds, theta, trained)
    except NotFiniteError:
        if earlier is not None:
            raise
    # A root or logarithm of a field may fail far from its offset, so retry with tiny outputs.
    calm = np.full_like(scale, 0.01)
    theta = torch.stack([network.affine(row, calm, 0 * calm) for row in theta])
    return Run(objective, settings, seeds, theta, trained)


def in_own_units(objective: Objective, theta: Tensor, tangent: Tensor | None = None) -> SlabNetwork:
    """One seed's network, with the fields' offsets and scales folded into its last layers."""
    network = objective.built_in
    offset, scale, _ = objective.field_scales
    weights = network.affine(theta[: network.size], scale, offset)
    tangent = None if tangent is None else network.scaled_tangent(tangent, scale)
    return SlabNetwork(network.subnets, weights, tangent=tangent)
