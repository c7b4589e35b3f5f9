"""Effective draws a second beside other samplers, which are given the same likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtri

import llhd
from llhd.calibration.likelihood import Likelihood
from llhd.calibration.problem.statement import state
from llhd.gp import Emulator

from ..measure import timed
from ..records import Row
from .accuracy import quietly, table_of

OUTPUTS = 30
NOISE = 0.02
#: emcee gets the better of these ensembles. Its chains are this many autocorrelation times long,
#: as its manual asks, unless that takes over 20 s. A shorter chain understates that time.
WALKERS = (64, 512)
LENGTH = 50
#: From unit points to log likelihoods.
LogLikelihood = Callable[[np.ndarray], np.ndarray]


def simulate(x: Tensor) -> Tensor:
    """A series whose parameters each add a bump that overlaps its neighbours, through a bend."""
    places = (torch.arange(x.shape[1]).to(x) + 0.5) / x.shape[1]
    t = torch.linspace(0, 1, OUTPUTS).to(x)
    bumps = (-(((t - places[:, None]) * x.shape[1]) ** 2)).exp()
    return ((x + 0.5 * x**2) @ bumps + 1).sqrt() * 3


def _runs(d: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    x = llhd.auto_design(40 * d, d, seed=seed).points()
    rng = np.random.default_rng(seed)
    truth = torch.from_numpy(rng.uniform(0.25, 0.75, (1, d)))
    return (
        x,
        simulate(x),
        simulate(truth)[0] + NOISE * torch.from_numpy(rng.standard_normal(OUTPUTS)),
    )


def speed(d: int, who: str, seed: int, device: str) -> Row:
    x, y, measured = _runs(d, seed)
    if who == "AutoEmulate":
        return _rates(*_autoemulate(x, y, measured))
    model = Emulator(d, device=device).fit(x, y).freeze()
    options = {"noise": NOISE, "seed": seed}
    quietly(model, measured, effort=0.1, **options)  # so that no import is timed
    if who.startswith("llhd"):
        options |= {} if who == "llhd" else {"draws": 100_000}
        posterior, seconds = timed(lambda: quietly(model, measured, **options))
        draws = table_of(posterior, model.encoding.space.names).numpy()
        return _rates(min(posterior.effective_draws.values()), seconds, draws)
    likelihood = Likelihood(state(model, measured, NOISE, None, "additive", None))

    def log_likelihood(unit: np.ndarray) -> np.ndarray:
        """With the error at its stated size, which spares the peer two coordinates."""
        inside: Any = ((unit > 0) & (unit < 1)).all(1)
        scores = torch.zeros(len(unit), len(likelihood.bounded), dtype=torch.float64, device=device)
        scores[:, :d] = ndtri(torch.from_numpy(np.where(inside[:, None], unit, 0.5)))
        return np.where(inside, likelihood(scores).cpu().numpy(), -np.inf)

    with torch.no_grad():
        return _rates(*PEERS[who](log_likelihood, d, np.random.default_rng(seed)))


def _rates(effective: float, seconds: float, draws: np.ndarray) -> Row:
    moments = {"first mean": draws[:, 0].mean(), "first std": draws[:, 0].std()}
    return {"effective draws a second": effective / seconds, "s": seconds} | moments


def _emcee(
    log_likelihood: LogLikelihood, d: int, rng: np.random.Generator, differential: bool
) -> Any:
    """It starts at the best fit, whose search is not timed."""
    import emcee
    from scipy.optimize import minimize

    cost = lambda unit: -log_likelihood(unit[None])[0]
    best = minimize(cost, np.full(d, 0.5), method="Powell", bounds=[(0.01, 0.99)] * d).x
    moves = [(emcee.moves.DEMove(), 0.9), (emcee.moves.DEMove(gamma0=1.0), 0.1)] * differential
    found = []
    for walkers in WALKERS:
        sampler = emcee.EnsembleSampler(
            walkers, d, log_likelihood, moves=moves or None, vectorize=True
        )
        start = best + 1e-3 * rng.standard_normal((walkers, d))
        seconds = timed(partial(sampler.run_mcmc, start, 200))[1]
        while True:
            steps = sampler.iteration
            time = sampler.get_autocorr_time(discard=steps // 10, tol=0).max()
            if steps >= LENGTH * time or seconds > 20:
                break
            seconds += timed(partial(sampler.run_mcmc, None, steps // 2))[1]
        draws = sampler.get_chain(discard=min(steps // 2, math.ceil(3 * time)), flat=True)
        found.append((len(draws) / time, seconds, draws))
    return max(found, key=lambda item: item[0] / item[1])


def _nautilus(log_likelihood: LogLikelihood, d: int, rng: np.random.Generator) -> Any:
    from nautilus import Sampler

    sampler = Sampler(lambda unit: unit, log_likelihood, d, vectorized=True, seed=0)
    seconds = timed(sampler.run)[1]
    return sampler.n_eff, seconds, sampler.posterior(equal_weight=True)[0]


def _autoemulate(x: Tensor, y: Tensor, measured: Tensor) -> Any:
    """Its own Gaussian process and NUTS, on chains of a fifth of its default length."""
    from autoemulate import AutoEmulate
    from autoemulate.calibration.bayes import BayesianCalibration
    from pyro.ops.stats import effective_sample_size

    options = {"n_iter": 2, "n_splits": 2, "n_bootstraps": None, "random_seed": 0}
    search = AutoEmulate(x.float(), y.float(), models=["GaussianProcessRBF"], **options)
    model = search.best_result().model
    ranges = {f"x{k}": (0.0, 1.0) for k in range(x.shape[1])}
    observed = {f"y{k}": value[None].float() for k, value in enumerate(measured)}
    calibration = BayesianCalibration(model, ranges, observed, NOISE**2, log_level="error")
    mcmc, seconds = timed(lambda: calibration.run_mcmc(warmup_steps=100, num_samples=200))
    draws = torch.stack([mcmc.get_samples()[name] for name in ranges], 1)
    return float(effective_sample_size(draws[None]).min()), seconds, draws.numpy()


PEERS: dict[str, Any] = {
    "emcee": partial(_emcee, differential=False),
    "emcee, differential moves": partial(_emcee, differential=True),
    "nautilus": _nautilus,
}
