"""Choosing one output's model by the evidence: its kernel, transform, coarse weight and noise."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd.gp.data.replicates import Replicates
from llhd.gp.data.transforms import (
    OutputTransform,
    Scaling,
    log_ratio,
    logit_scaling,
    scaling,
    signed_size,
    standard,
)
from llhd.gp.fitting import noise_fit
from llhd.gp.fitting.noise_fit import CERTAIN, Scatter
from llhd.gp.fitting.options import Options
from llhd.gp.hyperparameters import model_selection
from llhd.gp.hyperparameters.batching import together
from llhd.gp.hyperparameters.composite_likelihood import MAX_NUGGET, MIN_NUGGET
from llhd.gp.hyperparameters.evaluation import evaluated
from llhd.gp.hyperparameters.newton import Descent
from llhd.gp.hyperparameters.profile_likelihood import Candidate, Data, covariance_of
from llhd.gp.predictors import global_solve
from llhd.gp.predictors.global_gp import GlobalGP
from llhd.gp.predictors.uneven_noise import NoiseField

#: A more complex model must gain this much log evidence.
MARGIN = 2.0
#: Without repeats, a noise std under this share of the spread is taken for the fit's own error.
DETAIL = 3e-3
#: A transform is allowed with known stds only if each is under this share of the distance to the
#: transform's singularity, so that it maps to first order.
SMALL_NOISE = 0.1
#: The fewest sites for learning a varying noise, and the Newton steps after each change of weights.
LEAST_SITES = 10
STEPS = 6
#: Without repeats, a peak can pass for noise. So a varying noise may raise the leave-one-out error
#: by this factor at most.
HARM = 1.1


class OutputModel(NamedTuple):
    candidate: Candidate
    scaling: Scaling
    #: The weight of the coarse simulator.
    coarse: float = 0.0
    #: Where the noise is uneven: its variance, and each run's weight, about 1 for the usual run.
    noise: NoiseField | None = None
    weights: Tensor | None = None
    #: With known noise: the variance of a run of weight 1, and the further variance that the runs
    #: show.
    known: float | None = None
    excess: float = 0.0


def can_take_power(values: Tensor, runs: int) -> bool:
    """Whether to try a Box–Cox power: the values share a sign, and vary by over 0.1%."""
    size = signed_size(values)
    return size is not None and runs >= 8 and standard(values).spread > 1e-3 * abs(size)


def domain_of(item: Scaling) -> tuple[float, float]:
    """The range of values for which a transform is safely finite."""
    if item.logit:
        lower, upper = item.bounds
        return lower + 1e-9 * (upper - lower), upper - 1e-9 * (upper - lower)
    if item.power == 1:
        return -math.inf, math.inf
    least = item.size * math.exp(item.low) / 100
    return (least, math.inf) if least > 0 else (-math.inf, least)


class OutputSearch:
    """The search for one output's model, on the ``chosen`` sites.

    ``degree`` is that of the additive term, and ``warped`` the number of inputs that may be warped.
    The sites and the result are on the host, and the large work is done on the ``device``.
    """

    def __init__(
        self,
        sites: Replicates,
        output: int,
        chosen: Tensor,
        options: Options,
        degree: int,
        warped: int,
        device: torch.device,
    ) -> None:
        self.device = device
        self.sites = sites
        self.output = output
        self.options = options
        self.degree = degree
        self.warped = warped
        self.y = sites.y[output]
        self.values = self.y[~self.y.isnan()]
        self.stds = None if sites.stds is None else sites.stds[output]
        self.runs, self.place = sites.runs_at(output, chosen)
        self.unit = sites.unit[chosen]
        self.counts = sites.counts[output, chosen]
        self.coarse = None if options.coarse is None else self._coarse_at(self.unit)

    async def run(self, earlier: OutputModel | None = None) -> OutputModel:
        """The search goes on from an ``earlier`` model, with its family and its transform."""
        model = earlier or await self._alone()
        if model.scaling.spread and len(self.unit) > 1:
            model = await (self._gone_on(model) if earlier else self._best_reading(model))
            if self.stds is not None:
                model = await self._with_given_stds(model, self.stds)
            elif self.options.learns_noise and len(self.unit) >= LEAST_SITES:
                model = await self._with_best_noise(model)
        lower, upper = self.options.bounds_of(self.output)
        return model._replace(scaling=model.scaling._replace(lower=lower, upper=upper))

    def _coarse_at(self, unit: Tensor) -> Tensor:
        assert self.options.coarse is not None
        found = self.options.coarse.predict(unit.to(self.device), std=False, noise=False)
        return found[0][self.output].cpu()

    def _at_all_sites(self, function: torch.nn.Module) -> Tensor:
        """On the device, since the sites may be far more than those that are searched on."""
        return copy.deepcopy(function).to(self.device)(self.sites.unit.to(self.device)).cpu()

    async def _alone(self) -> OutputModel:
        """The best model without a coarse simulator, and with the same noise in every run."""
        size = signed_size(self.values)
        plain = standard(self.values)
        powered = can_take_power(self.values, len(self.unit)) and self._may_curve(0.0)
        if size and powered:
            each = log_ratio(self.y[self.runs], size)
        else:
            each = (self.y[self.runs] - plain.centre) / (plain.spread or 1)
        noise = 1 / self.counts
        repeats = (each, self.place) if len(self.runs) > len(self.unit) else None
        means = self._sums(each) * noise
        data = Data(self.unit[None] - 0.5, means[None], noise[None], self.degree, repeats)
        start = model_selection.first_guess(data, self.options.nugget, self.warped, powered)
        candidate = Candidate(self.options.family or "matern52", start, 0.0)
        if plain.spread and len(self.unit) > 1:
            candidate = await self._choose(data, powered)
        power = float(candidate.hyper.power[0]) if powered else 1.0
        hyper = candidate.hyper._replace(power=np.zeros(0))
        return OutputModel(candidate._replace(hyper=hyper), scaling(self.values, power))

    async def _gone_on(self, model: OutputModel) -> OutputModel:
        family, hyper = model.candidate[:2]
        fixed_nugget = self.options.nugget is not None
        descent = Descent(family, self._data(model), hyper, fixed_nugget, STEPS, was_optimal=True)
        return model._replace(candidate=await descent.to_the_end())

    async def _choose(self, data: Data, powered: bool = False) -> Candidate:
        options = self.options
        start = model_selection.first_guess(data, options.nugget, self.warped, powered)
        family, fixed_nugget = options.family_of(self.output), options.nugget is not None
        return await model_selection.choose(data, start, family, fixed_nugget, options.tilts)

    def _may_curve(self, end: float) -> bool:
        if self.stds is None:
            return True
        return not bool((self.stds > SMALL_NOISE * (self.y - end).abs()).any())

    def _sums(self, each: Tensor) -> Tensor:
        return torch.zeros_like(self.counts).index_put((self.place,), each, accumulate=True)

    def _standardised(self, item: Scaling, y: Tensor) -> tuple[Tensor, Tensor]:
        """The standardised values z, and the derivative dy/dz at each."""
        transform = OutputTransform([item], y.device)
        z = transform(y.clamp(*domain_of(item))[None])
        return z[0], transform.derivative(z)[0]

    def _data(self, model: OutputModel) -> Data:
        """The sites' weighted means on the model's scale, less the coarse simulator's part."""
        z = self._standardised(model.scaling, self.y[self.runs])[0]
        weights = torch.ones_like(z) if model.weights is None else model.weights[self.runs]
        noise = 1 / self._sums(weights)
        means = self._sums(weights * z) * noise
        squares = float((weights * (z - means[self.place]) ** 2).sum())
        freedom = float(len(z) - len(means))
        pure_error = (squares, freedom) if squares > 0 and freedom else None
        if model.known is not None:
            pure_error = CERTAIN * model.known, CERTAIN
        if model.coarse and self.coarse is not None:
            means = means - model.coarse * self._standardised(model.scaling, self.coarse)[0]
        x = self.unit[None] - 0.5
        return Data(x, means[None], noise[None], self.degree, pure_error=pure_error)

    async def _best_reading(self, alone: OutputModel) -> OutputModel:
        """The model with a logit transform or a coarse simulator, if that has more evidence than
        ``alone``.
        """
        scalings = [alone.scaling]
        trials = []
        lower, upper = self.options.bounds_of(self.output)
        if lower is not None and upper is not None and len(self.unit) >= 8:
            inside = lower < self.values.min() and self.values.max() < upper
            if inside and self._may_curve(lower) and self._may_curve(upper):
                scalings.append(logit_scaling(self.values, lower, upper))
                trials.append(await self._trial(scalings[-1], None))
        if self.coarse is not None and len(self.unit) > 2 and self.coarse.std() > 0:
            # Relate the simulators on a linear or log scale, whichever power suits the fine runs
            # alone.
            scalings[0] = standard(self.values)
            if can_take_power(self.values, 8) and self._may_curve(0.0):
                scalings.append(scaling(self.values, 0.0))
            trials += [await self._trial(item, self.coarse) for item in scalings]
        if not trials:
            return alone
        cost, best = min(trials, key=lambda trial: trial[0])
        return best if cost + MARGIN < await self._cost(alone, self._data(alone)) else alone

    async def _trial(self, item: Scaling, coarse: Tensor | None) -> tuple[float, OutputModel]:
        model = OutputModel(Candidate("", None, 0.0), item)  # type: ignore[arg-type]
        data = self._data(model)
        if coarse is not None:
            data = data._replace(regressor=self._standardised(item, coarse)[0])
        model = model._replace(candidate=await self._choose(data))
        cost = await self._cost(model, data)
        if coarse is None:
            return cost, model
        # Add the Occam factor of the weight, whose prior is as wide as the ratio of the two
        # spreads.
        found = await evaluated(model.candidate, data)
        assert data.regressor is not None
        information = found.leverage / found.variance / data.regressor.var().clamp(min=1e-300)
        return cost + math.log1p(float(information)) / 2, model._replace(coarse=found.coefficient)

    async def _cost(self, model: OutputModel, data: Data) -> float:
        """The negative log evidence in the user's units, less a constant."""
        derivative = self._standardised(model.scaling, self.y[self.runs])[1]
        cost = (await evaluated(model.candidate, data)).value + model.candidate.occam
        if model.weights is not None:  # add the weights' part of the repeats' log determinant
            by_site = (data.noise[0] * self.counts).log().sum()
            cost -= float(model.weights[self.runs].log().sum() + by_site) / 2
        return cost + float(derivative.log().sum())

    async def _variances(self, model: OutputModel) -> tuple[float, float]:
        """The process variance, and the noise variance of a run of weight 1."""
        found = await evaluated(model.candidate, self._data(model))
        return found.variance, found.variance * math.exp(found.hyper.log_nugget[0])

    async def _refitted(self, model: OutputModel, steps: int = STEPS) -> OutputModel:
        family, hyper = model.candidate[:2]
        descent = Descent(family, self._data(model), hyper, steps=steps)
        return model._replace(candidate=await descent.to_the_end())

    async def _with_given_stds(self, even: OutputModel, stds: Tensor) -> OutputModel:
        """The model with known stds.

        Those that grow with the readings are re-evaluated at the fit.
        """
        if not noise_fit.follows_readings(self.y, stds):
            return await self._with_known_noise(even, stds)
        model = even
        for _ in range(2):
            moved = noise_fit.at_fitted(self.y, stds, self._fitted(model))
            model = await self._with_known_noise(even, moved)
        return model

    def _fitted(self, model: OutputModel) -> Tensor:
        """The model's fitted value at every run, in the user's units."""
        data = self._data(model)
        covariance = covariance_of([model.candidate], self.degree, data.x)
        found = global_solve.exact(covariance, data.x[0], data.y, data.noise[0], 1)
        z = self._at_all_sites(GlobalGP(covariance, [found.expansion]))
        if model.coarse:
            coarse = self._coarse_at(self.sites.unit)
            z = z + model.coarse * self._standardised(model.scaling, coarse)[0]
        return OutputTransform([model.scaling], z.device).inverse(z, None)[0][0, self.sites.site]

    async def _with_known_noise(self, even: OutputModel, stds: Tensor) -> OutputModel:
        """The model with known noise, plus a further nugget if the evidence favours one."""
        process, seen = await self._variances(even)
        derivative = self._standardised(even.scaling, self.y)[1]
        given = (stds / derivative).square().nan_to_num(0.0) + 10 * MIN_NUGGET * process
        usual = float(given[self.runs].mean())
        trials = []
        for excess in (0.0, seen - usual) if seen > usual else (0.0,):
            variances = given + excess
            known = usual + excess
            nugget = np.log([min(known / process, MAX_NUGGET)])
            candidate = even.candidate._replace(
                hyper=even.candidate.hyper._replace(log_nugget=nugget)
            )
            weights = known / variances.clamp(min=1e-10 * known)
            model = even._replace(candidate=candidate, weights=weights, known=known, excess=excess)
            model = await self._refitted(model, 3 * STEPS)
            # A known noise is imposed by CERTAIN pseudo-repeats, which add CERTAIN·log(known)/2 to
            # the cost. Subtract it, so that trials with different `known` compare.
            cost = model.candidate.value - CERTAIN * math.log(known) / 2
            trials.append((cost + MARGIN * bool(excess), model))
        best = min(trials, key=lambda trial: trial[0])[1]
        by_site = self._sums(given[self.runs] + best.excess) / self.counts
        return best._replace(noise=await noise_fit.from_known(self.unit - 0.5, by_site))

    async def _with_best_noise(self, even: OutputModel) -> OutputModel:
        """The model with a learned noise field.

        The search may have chosen a fractional power only because it makes the repeats' scatter
        constant. A noise field makes that needless, so the nearer of powers 0 and 1 is tried too.
        """
        model = await self._with_learned_noise(even)
        power = even.scaling.power
        if model.noise is None or power in (0, 1) or len(self.runs) == len(self.unit):
            return model
        plain = even._replace(scaling=scaling(self.values, float(power > 0.5)))
        other = await self._with_learned_noise(await self._refitted(plain))
        own, others = await together(
            self._cost(found, self._data(found)) for found in (model, other)
        )
        return other if others < own else model

    async def _with_learned_noise(self, even: OutputModel) -> OutputModel:
        """Fit the noise field and the mean in turn, twice each."""
        repeated = len(self.runs) > len(self.unit)
        _, variance = await self._variances(even)
        if not (variance > DETAIL**2 or repeated and variance > 0):
            return even
        model = even
        learned = None
        scatter = first = await self._scatter(even)
        for _ in range(2):
            learned = await noise_fit.learn(self.unit - 0.5, scatter, variance, learned)
            if learned is None:
                break
            by_site = self._at_all_sites(learned.field).exp()
            weights = (variance / by_site)[self.sites.site]
            model = await self._refitted(
                model._replace(noise=learned.field, weights=weights), STEPS // 2
            )
            scatter = await self._scatter(model)
        if not repeated and scatter.errors.norm() > HARM * first.errors.norm():
            return even
        return model

    async def _scatter(self, model: OutputModel) -> Scatter:
        data = self._data(model)
        x = data.x[0]
        covariance = covariance_of([model.candidate], self.degree, x)
        found = global_solve.exact(covariance, x, data.y, data.noise[0], len(x))
        left = (found.shares - covariance.nugget * data.noise[0]).clamp(min=0)
        z = self._standardised(model.scaling, self.y[self.runs])[0]
        squares = self._sums((z - (self._sums(z) / self.counts)[self.place]) ** 2)
        process, _ = await self._variances(model)
        return Scatter(self.counts, squares, found.errors[0], left * process)
