"""Other libraries' emulators, all with a Matérn 3/2 kernel.

Each takes unit points and outputs, fits, and returns ``predict(x, with_variance)`` for the mean.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import gpytorch
import numpy as np
import torch
from torch import Tensor

Predict = Callable[[Tensor, bool], Any]


def gpboost_vecchia(points: Tensor, y: Tensor, device: str, neighbours: int = 20) -> Predict:
    """A scale per input. It predicts from twice the neighbours of the fit, whose default is 20."""
    import gpboost

    model = gpboost.GPModel(
        gp_coords=points.numpy(),
        cov_function="matern_ard",
        cov_fct_shape=1.5,
        gp_approx="vecchia",
        num_neighbors=neighbours,
    )
    model.fit(y=y.numpy(), X=np.ones((len(y), 1)))

    def predict(x: Tensor, variance: bool) -> Any:
        ones = np.ones((len(x), 1))
        return model.predict(gp_coords_pred=x.cpu().numpy(), X_pred=ones, predict_var=variance)[
            "mu"
        ]

    return predict


def _muygpys_regressor(train: np.ndarray, targets: np.ndarray) -> tuple[Any, Any]:
    """The workflow of its regression tutorial: 30 neighbours, a batch of 500, Bayesian search."""
    from MuyGPyS.examples.regress import make_regressor
    from MuyGPyS.gp.deformation import Isotropy, l2
    from MuyGPyS.gp.hyperparameter import AnalyticScale, Parameter
    from MuyGPyS.gp.kernels import Matern
    from MuyGPyS.gp.noise import HomoscedasticNoise

    scale = Isotropy(metric=l2, length_scale=Parameter(0.3, (0.02, 5.0)))
    return make_regressor(
        train,
        targets,
        nn_count=30,
        batch_count=500,
        k_kwargs={
            "kernel": Matern(smoothness=Parameter(1.5), deformation=scale),
            "noise": HomoscedasticNoise(1e-6),
            "scale": AnalyticScale(),
        },
        nn_kwargs={"nn_method": "exact", "algorithm": "kd_tree"},
        opt_kwargs={"random_state": 0},
    )


def muygpys_fast(points: Tensor, y: Tensor, device: str) -> Predict:
    """Its ``fast_posterior_mean``: the stored weights of the nearest run. It has no variance."""
    from MuyGPyS.examples.fast_posterior_mean import make_fast_regressor
    from MuyGPyS.examples.from_indices import fast_posterior_mean_from_indices
    from MuyGPyS.neighbors import NN_Wrapper

    train, centre = points.numpy(), float(y.mean())
    targets = y.numpy() - centre
    model, neighbours = _muygpys_regressor(train, targets)
    weights, sets = make_fast_regressor(model, neighbours, train, targets)
    nearest = NN_Wrapper(train, 1, nn_method="exact", algorithm="kd_tree")

    def predict(x: Tensor, variance: bool) -> Any:
        means = []
        for part in x.cpu().split(2000):
            test = part.numpy()
            run = nearest.get_nns(test)[0][:, 0]
            arguments = np.arange(len(test)), sets[run], test, train, run, weights
            means.append(centre + fast_posterior_mean_from_indices(model, *arguments).ravel())
        return np.concatenate(means)

    return predict


def muygpys(points: Tensor, y: Tensor, device: str) -> Predict:
    train, centre = points.numpy(), float(y.mean())
    targets = y.numpy() - centre
    model, neighbours = _muygpys_regressor(train, targets)

    def predict(x: Tensor, variance: bool) -> Any:
        means = []
        for part in x.cpu().split(2000):
            test = part.numpy()
            near = neighbours.get_nns(test)[0]
            cross, pairs, values = model.make_predict_tensors(
                np.arange(len(test)), near, test, train, targets
            )
            inner, outer = model.kernel(pairs), model.kernel(cross)
            means.append(centre + model.posterior_mean(inner, outer, values).ravel())
            if variance:
                model.posterior_variance(inner, outer)
        return np.concatenate(means)

    return predict


class _Exact(gpytorch.models.ExactGP):
    def __init__(self, points: Tensor, y: Tensor) -> None:
        floor = gpytorch.constraints.GreaterThan(1e-8)
        super().__init__(points, y, gpytorch.likelihoods.GaussianLikelihood(noise_constraint=floor))
        self.mean = gpytorch.means.ConstantMean()
        matern = gpytorch.kernels.MaternKernel(1.5, ard_num_dims=points.shape[1])
        self.kernel = gpytorch.kernels.ScaleKernel(matern)

    def forward(self, x: Tensor) -> Any:
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def gpytorch_exact(points: Tensor, y: Tensor, device: str) -> Predict:
    """Cholesky for the mean, as noiseless data need, and LOVE's low rank for the variance.

    L-BFGS fits the scales on the 2,000 runs nearest the centre, since one step on all of them takes
    as long as the others' whole fit.
    """
    points, y = points.to(device), y.to(device)
    near = (points - 0.5).norm(dim=1).argsort()[:2000]
    model = _Exact(points[near], y[near]).to(points)
    model.initialize(**{"likelihood.noise": 1e-4, "kernel.outputscale": float(y.var())})
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=20, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = -likelihood(model(points[near]), y[near])
        loss.backward()
        return loss

    @torch.no_grad()
    def predict(x: Tensor, variance: bool) -> Tensor:
        with (
            gpytorch.settings.max_cholesky_size(0 if variance else len(y)),
            gpytorch.settings.fast_pred_var(variance),
            gpytorch.settings.skip_posterior_variances(not variance),
        ):
            laws = (model(part) for part in x.split(1000))
            return torch.cat([(law.mean, variance and law.variance)[0] for law in laws])

    with gpytorch.settings.max_cholesky_size(len(y)):
        optimizer.step(closure)
    model.set_train_data(points, y, strict=False)
    model.eval()
    for variance in (False, True):  # the factorisations belong to the fit
        predict(points[:2] / 2, variance)
    return predict


PEERS: dict[str, Callable[[Tensor, Tensor, str], Predict]] = {
    "MuyGPyS": muygpys,
    "MuyGPyS, fast mean": muygpys_fast,
    "GPBoost": gpboost_vecchia,
    "GPBoost, 10 neighbours": partial(gpboost_vecchia, neighbours=10),
    "GPyTorch exact": gpytorch_exact,
}
