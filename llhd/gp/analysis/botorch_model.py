"""An ``Emulator`` as a BoTorch model. It needs the optional extra ``botorch``."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from llhd.gp.analysis.joint_posterior import Correlation
from llhd.gp.predictors.fitted import FittedGP
from llhd.space import Choice, Range

#: An unbounded input is searched between these quantiles.
TAIL = 1e-3


class BotorchModel(Model):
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
        ends = [_ends(axis) for axis in space.axes]
        self.register_buffer("bounds", fitted().y.new_tensor(ends).T.contiguous())
        #: The outputs' correlations, and the fitted state that they belong to, since ``add``
        #: replaces it.
        self._correlations: dict[int, Correlation] = {}
        self._made_for: list[Any] = []

    def __getstate__(self) -> dict[str, Any]:
        return {"_modules": {"emulator": self.emulator}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(state["_modules"]["emulator"].to_botorch()))

    @property
    def num_outputs(self) -> int:
        return len(self.emulator.names)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        """At batches of points ``(…, q, d)``."""
        emulator = self.emulator
        *batch, q, d = X.shape
        points = X.reshape(-1, d)
        moments = emulator.predict(points, True, noise=False, blend=True)
        mean, std = (part.view(*batch, q, -1) for part in moments)
        noise = torch.zeros_like(std)
        if observation_noise is True:
            whole = emulator.predict(points, True, blend=True)[1].view_as(std)
            noise = (whole**2 - std**2).clamp(min=0)
        unit = emulator.encoding(emulator.encoding.read(points, "X"))

        laws = []
        outputs = range(self.num_outputs) if output_indices is None else output_indices
        for place, k in enumerate(outputs):
            correlation = self._correlation(k)(unit.unflatten(0, (-1, q))).view(*batch, q, q)
            # At a run the std may be 0, which has no Cholesky factor.
            spread = std[..., k].clamp(min=1e-9 * emulator.transform.scalings[k].spread or 1e-100)
            own = noise[..., k]
            if isinstance(observation_noise, Tensor):
                own = observation_noise.expand(*batch, q, len(outputs))[..., place]
            matrix = correlation * spread[..., None] * spread[..., None, :] + own.diag_embed()
            laws.append(MultivariateNormal(mean[..., k].to(X), to_linear_operator(matrix.to(X))))
        law = laws[0] if len(laws) == 1 else MultitaskMultivariateNormal.from_independent_mvns(laws)
        posterior = GPyTorchPosterior(law)
        if posterior_transform is None:
            return posterior
        # BoTorch gives a transform the points too, where its version has that argument.
        call = getattr(posterior_transform, "forward", posterior_transform)
        if "X" in inspect.signature(call).parameters:
            return posterior_transform(posterior, X=X)
        return posterior_transform(posterior)

    def _correlation(self, output: int) -> Correlation:
        current = [self._fitted(), self.emulator.device]
        if self._made_for != current:
            self._correlations = {}
            self._made_for = current
        if output not in self._correlations:
            with torch.no_grad():
                self._correlations[output] = Correlation(self._fitted(), output)
        return self._correlations[output]


def _ends(axis: Any) -> tuple[float, float]:
    if isinstance(axis, Choice):
        return min(axis.values), max(axis.values)
    if isinstance(axis, Range):
        return axis.low, axis.high
    return float(axis.quantile(TAIL)), float(axis.quantile(1 - TAIL))
