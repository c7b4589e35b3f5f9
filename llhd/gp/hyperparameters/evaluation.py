"""Asking for a likelihood, and answering many such requests with one look at the device."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Awaitable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from llhd._device.budget import budget_for, chunk_size
from llhd.gp import linalg
from llhd.gp.hyperparameters import batching
from llhd.gp.hyperparameters.likelihood_batch import Batch, Derivatives, Inputs, Values
from llhd.gp.hyperparameters.profile_likelihood import (
    Candidate,
    Data,
    Hyperparameters,
    Likelihood,
)

T = TypeVar("T")
#: The entries of a batch's kernel matrices that suit a CPU's cache.
CPU_ENTRIES = 2**18


class Request(NamedTuple):
    likelihood: Likelihood
    hyper: Hyperparameters
    #: The derivatives are wanted if the value is below this.
    below: float
    jitter: float


class Evaluation(NamedTuple):
    """The negative log posterior ½·(n·log σ² + log det K) + prior, at one point."""

    hyper: Hyperparameters
    value: float
    #: What each site adds to the value, given those before it.
    by_run: np.ndarray
    #: The first block's σ², its regressor's coefficient, and the information on that at σ² = 1.
    variance: float
    coefficient: float
    leverage: float
    #: If they were wanted: the gradient, the curvature, and the gradient ``(D, D)`` by the matrix M
    #: of the squared distance Δwᵀ·M·Δw.
    gradient: Any = None
    curvature: Any = None
    by_metric: Any = None


async def evaluate(
    likelihood: Likelihood, hyper: Hyperparameters, below: float = -math.inf
) -> Evaluation:
    """The likelihood at ``hyper``, with its derivatives if its value is under ``below``."""
    for jitter in np.cumsum([0.0, *linalg.JITTERS]):
        if found := await batching.asked(Request(likelihood, hyper, below, jitter)):
            return found
    raise linalg.NumericalError(linalg.NOT_DEFINITE)


async def evaluated(candidate: Candidate, data: Data, below: float = -math.inf) -> Evaluation:
    hyper = candidate.hyper
    return await evaluate(Likelihood(candidate.family, data, hyper), hyper, below)


def run(search: Awaitable[T], device: torch.device) -> T:
    """The result of a search, whose likelihoods are evaluated on this device."""
    return batching.run(search, partial(_answers, device))


def _answers(device: torch.device, requests: list[Request]) -> list[Evaluation | None]:
    """None stands for a kernel matrix that is not positive definite."""
    is_host = budget_for(device).is_host
    groups = defaultdict(list)
    for number, (likelihood, hyper, below, _) in enumerate(requests):
        data = likelihood.data
        blocks, n, d = data.x.shape
        kind = blocks, len(data.y), d, len(hyper.bend), data.repeats is None, data.regressor is None
        # A GPU pads freely to save launches. On a CPU the padding would cost more.
        groups[kind, is_host and (n // 8, below > -math.inf)].append(number)
    answers: list[Evaluation | None] = [None] * len(requests)
    for numbers in groups.values():
        numbers.sort(key=lambda number: requests[number].likelihood.family)
        sizes = [requests[number].likelihood.data.x.shape[:2] for number in numbers]
        step = chunk_size(device, max(blocks * n * n for blocks, n in sizes), CPU_ENTRIES)
        for part in np.array_split(numbers, math.ceil(len(numbers) / step)):
            found = _of_batch([requests[number] for number in part], device)
            for number, evaluation in zip(part, found, strict=True):
                answers[number] = evaluation
    return answers


def _of_batch(requests: Sequence[Request], device: torch.device) -> list[Evaluation | None]:
    pairs = [(request.likelihood, request.hyper, request.jitter) for request in requests]
    inputs = Inputs.stacked(pairs)
    families = [request.likelihood.family for request in requests]
    batch = Batch(inputs.to(device), families)
    wanted = any(request.below > -math.inf for request in requests)
    # On the host a look is free, and spares a lone member's refused step its derivatives.
    if wanted and len(requests) == 1 and budget_for(device).is_host:
        found = _evaluation(requests[0]._replace(below=-math.inf), *_by_member(batch.values, 1))
        wanted = found is not None and found.value < requests[0].below
    parts = [*batch.values, *(batch.derivatives() if wanted else ())]
    return list(map(_evaluation, requests, _by_member(parts, len(requests))))


def _by_member(tensors: Sequence[Tensor], members: int) -> list[list[np.ndarray]]:
    """Each member's blocks of these tensors, by one copy to the host."""
    flat = torch.cat(
        [tensor.reshape(members, tensor.numel() // members) for tensor in tensors], 1
    ).cpu()
    parts = flat.split([tensor.numel() // members for tensor in tensors], 1)
    pairs = zip(parts, tensors, strict=True)
    arrays = [
        part.numpy().reshape(members, len(own) // members, *own.shape[1:]) for part, own in pairs
    ]
    return [[array[member] for array in arrays] for member in range(members)]


def _evaluation(request: Request, arrays: list[np.ndarray]) -> Evaluation | None:
    likelihood, hyper, below, _ = request
    data = likelihood.data
    values = Values(*arrays[: len(Values._fields)])
    if values.failed.any():
        return None
    n = data.y.shape[1]
    log_pivots, log_variance = values.log_pivots[:, :n], np.log(values.variance)
    offset = hyper.flat() - likelihood.prior_mean
    value = (n + likelihood.freedom) * data.share * log_variance.sum() / 2 + log_pivots.sum()
    value += (likelihood.freedom * hyper.log_nugget[0] + likelihood.prior_precision @ offset**2) / 2
    squares = values.white[:, :, :n] ** 2 / values.variance[:, :, None]
    by_run = (squares.mean((0, 1)) + log_variance.mean()) / 2 + log_pivots.mean(0)
    for power in hyper.power:  # the transform's Jacobian
        by_run = by_run - (power - 1) * data.y.numpy().mean(0)
    first = (float(part.flat[0]) for part in (values.variance, values.coefficient, values.leverage))
    found = Evaluation(hyper, float(value), by_run, *first)
    if not value < below:
        return found
    derivatives = Derivatives(*(array.sum(0) for array in arrays[len(values) :]))
    gradient, curvature, by_metric = derivatives.by_parts(hyper, likelihood.freedom)
    return found._replace(
        gradient=gradient + likelihood.prior_precision * offset,
        curvature=curvature + np.diag(likelihood.prior_precision),
        by_metric=by_metric,
    )
