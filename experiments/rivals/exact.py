"""The plain exact GP: a scale per input, RBF or Matérn 5/2 by likelihood, and a fitted nugget."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from llhd.gp import linalg
from llhd.gp.hyperparameters import model_selection
from llhd.gp.hyperparameters.batching import together
from llhd.gp.hyperparameters.composite_likelihood import MIN_NUGGET
from llhd.gp.hyperparameters.evaluation import run
from llhd.gp.hyperparameters.newton import Descent
from llhd.gp.hyperparameters.profile_likelihood import Data, covariance_of

#: The runs that the scales are fitted on, and that the nugget is fitted on again.
SEARCH_RUNS, NUGGET_RUNS = 1000, 4000
#: Added to the logarithm of every first rate. One start sometimes ends in a poor optimum.
STARTS = (0.0, -1.0, 1.0)


class ExactGP:
    """On points of the unit cube. It has llhd's own Newton search, run from three starts."""

    def __init__(self, unit: Tensor, y: Tensor) -> None:
        self.centre, self.spread = y.mean(), y.std()
        x, z = unit - 0.5, (y - self.centre) / self.spread
        values = z[None, :SEARCH_RUNS].cpu()
        data = Data(x[None, :SEARCH_RUNS].cpu(), values, torch.ones_like(values))
        first = model_selection.first_guess(data, None)
        searches = [
            Descent(family, data, first._replace(log_rate=first.log_rate + step)).to_the_end()
            for family in ("rbf", "matern52")
            for step in STARTS
        ]
        trials = run(together(searches), x.device)
        self.covariance = covariance_of([min(trials, key=lambda trial: trial.value)], 0, x)
        self.points = self.covariance.coordinates(x)
        if len(z) > SEARCH_RUNS:
            self._refit_nugget(x[:NUGGET_RUNS], z[:NUGGET_RUNS])
        self.lower = self._factor()
        found = linalg.solve(self.lower, z[None])
        self.weights, self.level = found.weights[0], found.mean[0]
        self.variance = found.squares[0] / len(z)

    def _refit_nugget(self, x: Tensor, z: Tensor) -> None:
        """Lower it tenfold while the likelihood rises: more runs resolve what looked like noise."""
        matrix, best, nugget = self.covariance.matrix(x)[0], math.inf, self.covariance.nugget
        while nugget >= MIN_NUGGET / 2:
            lower = linalg.cholesky(matrix.clone(), nugget)
            value = (
                len(z) * linalg.solve(lower, z[None]).squares.log() / 2
                + lower.diagonal().log().sum()
            )
            if value >= best:
                return
            best, self.covariance.nugget, nugget = float(value), nugget, nugget / 10

    def _factor(self) -> Tensor:
        """In place and from one triangle, since at 20,000 runs the matrix takes 3.2 GB."""
        n = self.points.shape[1]
        matrix, info = self.points.new_zeros(n, n), self.points.new_zeros((), dtype=torch.int32)
        for jitter in (0.0, 1e-13, 1e-12, 1e-11, 1e-10, 1e-9):
            for at in range(0, n, 64):
                rows, rest = self.points[:, at : at + 64], self.points[:, at:]
                matrix[at : at + 64, at:] = self.covariance.correlation(rows, rest)[0]
            matrix.diagonal().copy_((1 + self.covariance.nugget + jitter).expand(n))
            lower = matrix.T
            torch.linalg.cholesky_ex(lower, out=(lower, info))
            if not info:
                return lower
        raise linalg.NumericalError("the exact GP's matrix is not positive definite")

    def predict(self, unit: Tensor, return_std: bool = False) -> tuple[Tensor, Tensor | None]:
        means, left = [], []
        for part in unit.split(1024 if return_std else 64):
            rows = self.covariance.correlation(self.covariance.coordinates(part - 0.5), self.points)
            means.append(rows[0] @ self.weights)
            if return_std:
                left.append(1 - linalg.whiten(self.lower, rows[0]).square().sum(1))
        mean = self.centre + self.spread * (self.level + torch.cat(means))
        if not return_std:
            return mean, None
        share = torch.cat(left).clamp(min=0) + self.covariance.nugget
        return mean, self.spread * (self.variance * share).sqrt()


class SklearnGP:
    """The same model and number of starts in scikit-learn, as a check on ``ExactGP``."""

    def __init__(self, unit: Tensor, y: Tensor) -> None:
        from sklearn.gaussian_process import GaussianProcessRegressor, kernels

        scales = {"length_scale": [1.0] * unit.shape[1], "length_scale_bounds": (1e-2, 1e3)}
        fits = [
            GaussianProcessRegressor(
                kernels.ConstantKernel(1.0, (1e-3, 1e8)) * shape
                + kernels.WhiteKernel(1e-4, (1e-13, 1.0)),
                n_restarts_optimizer=len(STARTS) - 1,
                normalize_y=True,
                random_state=0,
            ).fit(unit.cpu().numpy(), y.cpu().numpy())
            for shape in (kernels.RBF(**scales), kernels.Matern(**scales, nu=2.5))
        ]
        self.model = max(fits, key=lambda fit: fit.log_marginal_likelihood_value_)

    def predict(self, unit: Tensor) -> tuple[Tensor, None]:
        return unit.new_tensor(self.model.predict(unit.cpu().numpy())), None
