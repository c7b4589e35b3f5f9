"""Other emulators, on inputs in the unit cube and a standardised output."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray

from ..rivals.exact import ExactGP

#: From queries to the mean and the std of a new run.
Predictor = Callable[[ndarray], tuple[ndarray, ndarray]]
#: From so many inputs, SMT's manual recommends partial least squares.
SMT_REDUCES = 10


def _means(x: ndarray, y: ndarray) -> tuple[ndarray, ndarray, float]:
    """For a peer that would pay for every repeat: the settings, their means, and the variance that
    a single run has beyond such a mean."""
    sites, site, counts = np.unique(x, axis=0, return_inverse=True, return_counts=True)
    means = np.bincount(site.ravel(), y) / counts
    if len(sites) == len(x):
        return x, y, 0.0
    variance = np.sum((y - means[site.ravel()]) ** 2) / (len(x) - len(sites))
    return sites, means, variance * (1 - np.mean(1 / counts))


def exact_gp(x: ndarray, y: ndarray) -> Predictor:
    x, y, scatter = _means(x, y)
    model = ExactGP(torch.from_numpy(x), torch.from_numpy(y))

    def predict(queries: ndarray) -> tuple[ndarray, ndarray]:
        mean, std = model.predict(torch.from_numpy(queries), True)
        return mean.numpy(), np.sqrt(np.asarray(std) ** 2 + scatter)

    return predict


def scikit_learn(x: ndarray, y: ndarray) -> Predictor:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    x, y, scatter = _means(x, y)
    shape = kernels.Matern([1.0] * x.shape[1], (1e-2, 1e3), nu=2.5)
    kernel = kernels.ConstantKernel(1.0, (1e-3, 1e8)) * shape + kernels.WhiteKernel(
        1e-2, (1e-10, 10)
    )
    model = GaussianProcessRegressor(kernel).fit(x, y)

    def predict(queries: ndarray) -> tuple[ndarray, ndarray]:
        mean, std = model.predict(queries, return_std=True)
        return mean, np.sqrt(std**2 + scatter)

    return predict


def smt(x: ndarray, y: ndarray) -> Predictor:
    from smt.surrogate_models import KPLS, KRG

    x, y, scatter = _means(x, y)
    options = {"print_global": False, "eval_noise": True, "n_start": 1, "hyper_opt": "Cobyla"}
    model = (
        KPLS(n_comp=3, **options) if x.shape[1] >= SMT_REDUCES else KRG(corr="matern52", **options)
    )
    model.set_training_values(x, y)
    model.train()
    return lambda q: (model.predict_values(q), np.sqrt(model.predict_variances(q) + scatter))


def hetgpy(x: ndarray, y: ndarray) -> Predictor:
    """Its model of uneven noise where there are repeats, and else its plain one."""
    from hetgpy import hetGP, homGP

    model = hetGP() if len(np.unique(x, axis=0)) < len(x) else homGP()
    with contextlib.redirect_stdout(io.StringIO()):
        model.mle(X=x, Z=y, covtype="Matern5_2")

    def predict(queries: ndarray) -> tuple[ndarray, ndarray]:
        found = model.predict(queries)
        return found["mean"], np.sqrt(found["sd2"] + found["nugs"])

    return predict


def autoemulate(x: ndarray, y: ndarray) -> Predictor:
    """The better of two of its Gaussian processes, from a shorter search than its default."""
    from autoemulate import AutoEmulate

    x, y, scatter = _means(x, y)
    tensor = lambda values: torch.from_numpy(values).float()
    models = ["GaussianProcessRBF", "GaussianProcessMatern32"]
    options = {"n_iter": 2, "n_splits": 2, "n_bootstraps": None, "random_seed": 0}
    search = AutoEmulate(
        tensor(x),
        tensor(y[:, None]),
        models=models,
        log_level="error",
        show_progress_bar=False,
        **options,
    )
    best = search.best_result().model
    best.fit(tensor(x), tensor(y[:, None]))  # the search keeps a fifth back

    def predict(queries: ndarray) -> tuple[ndarray, ndarray]:
        parts = [best.predict_mean_and_variance(part) for part in tensor(queries).split(500)]
        mean, variance = (
            torch.cat(own).detach().double().numpy() for own in zip(*parts, strict=True)
        )
        return mean, np.sqrt(variance + scatter)

    return predict


PEERS = {
    "exact GP": exact_gp,
    "scikit-learn": scikit_learn,
    "SMT": smt,
    "hetGPy": hetgpy,
    "AutoEmulate": autoemulate,
}
