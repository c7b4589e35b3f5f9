"""Local GPs on subsets of a Latin hypercube: PD, NN and laGP.

They share llhd's likelihood, so they differ from it in the design and the subset alone.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import llhd
from llhd.gp import linalg
from llhd.gp.hyperparameters.composite_likelihood import Fit, Sample, fit_family
from llhd.gp.kernels.gpytorch_kernels import correlation

from .task import Predictor, Prepared, Task

#: The neighbourhoods in the composite likelihood of NN and laGP.
NEIGHBOURHOODS = 16


def kriging(fit: Fit, points: Tensor, y: Tensor) -> Predictor:
    """The GP on all of these points, with its constant mean by generalised least squares."""
    centre = points.mean(0)
    points = points - centre
    lower = linalg.cholesky(correlation(fit.kernel, points, points), fit.nugget)
    solved = linalg.solve(lower, y[None])
    return lambda x: solved.mean + correlation(fit.kernel, x - centre, points) @ solved.weights[0]


def _fit(task: Task, parts: list[tuple[Tensor, Tensor]]) -> Fit:
    samples = [Sample(points - points.mean(0), y[None]) for points, y in parts]
    fit = fit_family(task.family, samples, (task.window / task.runs) ** (1 / task.d), None)
    fit.kernel.requires_grad_(False)
    return fit


def partitioned(task: Task) -> Prepared:
    """PD: each of the 2ᵈ half-width cells has its own Latin hypercube and its own GP."""
    size, rng = task.runs // 2**task.d, np.random.default_rng(task.seed)
    if size < 2:
        raise ValueError(f"PD needs at least {2 ** (task.d + 1)} runs in {task.d} inputs")
    bits = 2 ** torch.arange(task.d, device=task.device)
    cells = []
    for cell in range(2**task.d):
        points = llhd.sample("lhd", size, task.d, seed=rng, device=task.device)
        points = (points + cell // bits % 2) / 2
        cells.append((points, task.simulate(points)))

    def fit() -> Predictor:
        models = [kriging(_fit(task, [cell]), *cell) for cell in cells]

        def predict(x: Tensor) -> Tensor:
            home, mean = ((x >= 0.5) * bits).sum(1), x.new_empty(len(x))
            for cell in home.unique().tolist():
                mean[home == cell] = models[cell](x[home == cell])
            return mean

        return predict

    return Prepared(size * 2**task.d, fit)


def closest(points: Tensor, x: Tensor, count: int) -> Tensor:
    """The rows nearest to x, the nearest first."""
    return (points - x).square().sum(1).topk(min(count, len(points)), largest=False).indices


def variance_reducing(fit: Fit, points: Tensor, x: Tensor, count: int, start: int = 6) -> Tensor:
    """laGP's ALC rule: the nearest few, then each time the run that lowers x's variance most.

    As in the R package, the candidates are the count + 1,000 nearest runs.
    """
    near = closest(points, x, count + 1000)
    local = points[near] - x
    prior = correlation(fit.kernel, local, local)
    with_x = correlation(fit.kernel, torch.zeros_like(x)[None], local)[0]
    variance = torch.full_like(with_x, 1 + fit.nugget)
    # A pivoted Cholesky factor keeps every candidate's conditional covariances up to date.
    factor, chosen = prior.new_zeros(min(count, len(near)), len(near)), []
    for step in range(len(factor)):
        j = step if step < start else int((with_x.square() / variance).argmax())
        column = torch.addmv(prior[j], factor[:step].T, factor[:step, j], alpha=-1)
        pivot = variance[j].sqrt()
        factor[step] = column / pivot
        with_x -= factor[step] * (with_x[j] / pivot)
        variance = (variance - factor[step].square()).clamp_(min=fit.nugget)
        variance[j] = torch.inf
        chosen.append(j)
    return near[chosen]


def predict_locally(
    fit: Fit | Callable[[Tensor], Fit],
    points: Tensor,
    y: Tensor,
    x: Tensor,
    rows: Callable[[Tensor], Tensor],
) -> Tensor:
    """One GP per query, on the runs that ``rows`` picks. ``fit`` may depend on those runs."""
    means = []
    for query in x:
        used = rows(query)
        own = fit if isinstance(fit, Fit) else fit(used)
        means.append(kriging(own, points[used], y[used])(query[None]))
    return torch.cat(means)


def _local(task: Task, active: bool) -> Prepared:
    points = llhd.sample("lhd", task.runs, task.d, seed=task.seed, device=task.device)
    y = task.simulate(points)

    def fit() -> Predictor:
        centres = llhd.sample("llhd", NEIGHBOURHOODS, task.d, seed=task.seed, device=task.device)
        subsets = [closest(points, centre, task.window) for centre in centres]
        shared = _fit(task, [(points[rows], y[rows]) for rows in subsets])

        def rows(query: Tensor) -> Tensor:
            if active:
                return variance_reducing(shared, points, query, task.window)
            return closest(points, query, task.window)

        refit = lambda used: _fit(task, [(points[used], y[used])])
        return lambda x: predict_locally(refit if task.local_fits else shared, points, y, x, rows)

    return Prepared(task.runs, fit)


def nearest(task: Task) -> Prepared:
    """NN: each query's nearest runs of one Latin hypercube."""
    return _local(task, False)


def greedy(task: Task) -> Prepared:
    """laGP (Gramacy and Apley, 2015)."""
    return _local(task, True)
