"""An ``Emulator`` as a BoTorch model. It needs the optional extra ``botorch``."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from torch import Tensor

from llhd.gp import linalg
from llhd.gp.analysis.joint_posterior import Correlation
from llhd.gp.analysis.window_laws import normal_law
from llhd.gp.data.kinds import widened
from llhd.gp.predictors.fitted import FittedGP
from llhd.space import Choice, Range

#: An unbounded input is searched between these quantiles.
TAIL = 1e-3
#: An observation's least noise, as a share of its variance, so that two may lie at one point.
RIDGE = 1e-8


class Joint(NamedTuple):
    """For k outputs at q points: the means ``(…, k, q)``, covariances, and noise variances."""

    mean: Tensor
    covariance: Tensor
    noise: Tensor


class _Gaussian(Model):
    """What BoTorch asks of a model, from the joint law at batches of points ``(…, q, d)``."""

    def joint(self, x: Tensor, noisy: bool) -> Joint:
        """The noise is computed only if it is asked for."""
        raise NotImplementedError

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        chosen = slice(None) if output_indices is None else output_indices
        mean, covariance, noise = self.joint(X, observation_noise is True)
        mean, covariance = mean[..., chosen, :], covariance[..., chosen, :, :]
        noise = noise[..., chosen, :]
        if isinstance(observation_noise, Tensor):
            noise = observation_noise.expand_as(mean.mT).mT
        posterior = GPyTorchPosterior(
            normal_law(mean.to(X), (covariance + noise.diag_embed()).to(X))
        )
        if posterior_transform is None:
            return posterior
        # BoTorch gives a transform the points too, where its version has that argument.
        call = getattr(posterior_transform, "forward", posterior_transform)
        if "X" in inspect.signature(call).parameters:
            return posterior_transform(posterior, X=X)
        return posterior_transform(posterior)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any
    ) -> Fantasy:
        """The model that has also seen ``Y`` ``(…, q, k)``, with these variances of its noise."""
        return Fantasy(self, X, Y, noise)

    def fantasize(
        self, X: Tensor, sampler: Any, observation_noise: Tensor | None = None, **_: Any
    ) -> Fantasy:
        """A batch of models, each of which has seen one of the sampler's draws at ``X``."""
        noise = True if observation_noise is None else observation_noise
        return Fantasy(self, X, sampler(self.posterior(X, None, noise)), observation_noise)


class BotorchModel(_Gaussian):
    """Points are in the user's units. ``bounds`` ``(2, d)`` is what ``optimize_acqf`` takes.

    Each point has the mean and std of ``predict(blend=True)``, and the points of a batch have the
    correlations of the Gaussian process. Outputs are independent.
    """

    def __init__(self, emulator: Any, fitted: Callable[[], FittedGP]) -> None:
        """``fitted`` gives the emulator's present state, which ``add`` replaces."""
        super().__init__()
        self._fitted = fitted
        space = fitted().encoding.space
        for name, axis in zip(space.names, space.axes, strict=True):
            if isinstance(axis, Choice) and not axis.numeric:
                raise ValueError(f"BoTorch takes numbers; give the categories of {name!r} as such")
        self.emulator = emulator
        self._runs = len(fitted().y)
        self._buffers["bounds"] = _bounds_of(fitted())
        #: The outputs' correlations, and the fitted state that they belong to, since ``add``
        #: replaces it.
        self._correlations: dict[int, Correlation] = {}
        self._made_for: list[Any] = []

    def __getstate__(self) -> dict[str, Any]:
        return {"_modules": {"emulator": self.emulator}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(state["_modules"]["emulator"].to_botorch()))

    @property
    def bounds(self) -> Any:
        """Those that were read off the runs follow ``add``."""
        fitted = self._fitted()
        if fitted.encoding.slack and len(fitted.y) != self._runs:
            self._runs = len(fitted.y)
            self._buffers["bounds"] = _bounds_of(fitted)
        return self._buffers["bounds"]

    @property
    def num_outputs(self) -> int:
        return len(self.emulator.names)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def joint(self, x: Tensor, noisy: bool) -> Joint:
        emulator = self.emulator
        *batch, q, d = x.shape
        points = x.reshape(-1, d)
        by_output = lambda part: part.view(*batch, q, -1).mT
        mean, std = map(by_output, emulator.predict(points, True, noise=False, blend=True))
        noise = torch.zeros_like(std)
        if noisy:
            whole = by_output(emulator.predict(points, True, blend=True)[1])
            noise = (whole**2 - std**2).clamp(min=0)
        unit = emulator.encoding(emulator.encoding.read(points, "X")).unflatten(0, (-1, q))
        correlations = [self._correlation(k)(unit) for k in range(self.num_outputs)]
        # At a run the std may be 0, which has no Cholesky factor.
        std = std.maximum((1e-9 * emulator.transform.spread).clamp(min=1e-100))
        correlation = torch.stack(correlations, 1).view(*std.shape, q)
        return Joint(mean, correlation * std[..., None] * std[..., None, :], noise)

    def _correlation(self, output: int) -> Correlation:
        current = [self._fitted(), self.emulator.device]
        if self._made_for != current:
            self._correlations = {}
            self._made_for = current
        if output not in self._correlations:
            with torch.no_grad():
                self._correlations[output] = Correlation(self._fitted(), output)
        return self._correlations[output]


class Fantasy(_Gaussian):
    """A model conditioned on further observations, by the formula for a joint normal law."""

    def __init__(self, model: _Gaussian, x: Tensor, y: Tensor, noise: Tensor | None) -> None:
        super().__init__()
        self.model, self.x, self.y, self.noise = model, x, y, noise

    @property
    def num_outputs(self) -> int:
        return self.model.num_outputs

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.model.batch_shape, self.x.shape[:-2], self.y.shape[:-2])

    def joint(self, x: Tensor, noisy: bool) -> Joint:
        q = x.shape[-2]
        batch = torch.broadcast_shapes(x.shape[:-2], self.x.shape[:-2])
        both = torch.cat([part.expand(*batch, -1, -1) for part in (x, self.x)], -2)
        mean, covariance, noise = self.model.joint(both, noisy or self.noise is None)
        seen = covariance[..., q:, q:]
        own = noise[..., q:] if self.noise is None else self.noise.mT
        ridge = RIDGE * seen.diagonal(dim1=-2, dim2=-1)
        lower = torch.linalg.cholesky(seen + (own + ridge).diag_embed())
        gain = linalg.whiten(lower, covariance[..., :q, q:])
        surprise = linalg.whiten(lower, (self.y.mT - mean[..., q:])[..., None, :])
        mean = mean[..., :q] + (gain * surprise).sum(-1)
        left = (covariance[..., :q, :q] - gain @ gain.mT).expand(*mean.shape, q)
        return Joint(mean, left, (noisy * noise[..., :q]).expand_as(mean))


def _bounds_of(fitted: FittedGP) -> Tensor:
    space = fitted.encoding.space
    if fitted.encoding.slack:
        space = widened(space, fitted.listed.points.cpu().numpy())
    return fitted.y.new_tensor([_ends(axis) for axis in space.axes]).T.contiguous()


def _ends(axis: Any) -> tuple[float, float]:
    if isinstance(axis, Choice):
        return min(axis.values), max(axis.values)
    if isinstance(axis, Range):
        return axis.low, axis.high
    return float(axis.quantile(TAIL)), float(axis.quantile(1 - TAIL))
