"""Many outputs of one series or field: a few kernels, and each output's choice among them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._device.budget import budget_for
from llhd.gp import linalg
from llhd.gp.data.replicates import Replicates
from llhd.gp.data.transforms import box_cox, scaling
from llhd.gp.fitting.context import Chosen, Search
from llhd.gp.fitting.output_search import OutputModel, can_take_power
from llhd.gp.hyperparameters import model_selection
from llhd.gp.hyperparameters.newton import Descent
from llhd.gp.hyperparameters.profile_likelihood import Candidate, Data, covariance_of
from llhd.gp.statistics import spread

#: By default, up to `FEW_OUTPUTS` never share kernels, and from `MANY_OUTPUTS` they always do.
FEW_OUTPUTS = 8
MANY_OUTPUTS = 64
#: In between, they share if the first quarter of their principal components leaves under this share
#: of the variance. Else a trial decides.
UNEXPLAINED = 0.01
#: The outputs are cut into `STRETCHES` consecutive groups. Each proposes a kernel, fitted to
#: `DELEGATES` of its outputs.
STRETCHES = 6
DELEGATES = 4
#: A group's kernel takes this many Newton steps from the best one so far. A travelling pulse needs
#: them.
STEPS = 4
#: A further step or kernel must lower the outputs' typical error by this share.
GAIN = 0.02
#: The worst outputs, as after a shock, propose a kernel too if they have this share of the error.
OUTSTANDING = 0.25


def should_share(sites: Replicates, asked: bool | None) -> bool | None:
    """None if only a trial can tell."""
    outputs = len(sites.y)
    if not asked and (asked is not None or outputs <= FEW_OUTPUTS):
        return False
    complete = complete_sites(sites)
    if int(complete.sum()) < max(2, len(complete) / 2):
        if not asked:
            return False
        raise ValueError(
            f"only {int(complete.sum())} of {len(complete)} points have every output, and sharing "
            "needs half; leave out the outputs that often fail, or give share=False"
        )
    if asked or outputs >= MANY_OUTPUTS:
        return outputs > 1
    y = sites.means(sites.y)[:, complete][:, : budget_for(complete.device).search_runs]
    variances = torch.linalg.svdvals(_standardised(y)) ** 2
    return True if variances[outputs // 4 :].sum() <= UNEXPLAINED * variances.sum() else None


def complete_sites(sites: Replicates) -> Tensor:
    return (sites.counts > 0).all(0)


def most_kernels(runs: int) -> int:
    """The most shared kernels.

    There are fewer for many runs, as each needs a factor of all runs.
    """
    return STRETCHES if runs <= 1500 else 3 if runs <= 5000 else 2


def _standardised(y: Tensor) -> Tensor:
    y = y / y.abs().amax(1, keepdim=True).clamp(min=1e-300)  # so that no square overflows
    return (y - y.mean(1, keepdim=True)) / y.std(1, keepdim=True).clamp(min=1e-300)


class Rated(NamedTuple):
    """A kernel, each output's negative log likelihood under it, and the power that gives that."""

    candidate: Candidate
    scores: Tensor
    powers: Tensor


class SharedSearch(Search):
    """A few kernels for all outputs, and each output's choice among them."""

    async def choose(self) -> Chosen:
        sites = self.sites
        chosen = self.order[complete_sites(sites)[self.order]][: self.budget.search_runs]
        values = [y[~y.isnan()] for y in self.on_host.y]
        y = sites.means(sites.y)[:, chosen]
        self._x = self.x[chosen][None]
        self._noise = sites.shared_noise[chosen][None]
        self._plain = _standardised(y)
        self._signed = y.new_tensor([can_take_power(own, len(chosen)) for own in values]).bool()
        logs = y.abs().log().where(self._signed[:, None], 0.0)
        self._logs = logs - logs.mean(1, keepdim=True)
        # Dividing by this puts any power on the standardised scale, so that likelihoods compare.
        self._unit = box_cox(self._logs, 1.0).std(1, keepdim=True).clamp(min=1e-300)

        varying = (y.amax(1) > y.amin(1)).nonzero()[:, 0]
        self._rated: list[Rated] = []
        await self._propose_by_stretch(varying, self.warped)
        blame = await self._propose_for_worst(varying, spread(y))
        self.advance()

        candidates = [rated.candidate for rated in self._rated]
        scores = torch.stack([rated.scores for rated in self._rated])
        powers = torch.stack([rated.powers for rated in self._rated])
        weights = (blame + 1 / max(1, len(varying))) / (2 * len(chosen))
        kept = _best_few(scores[:, varying] * weights, most_kernels(len(self.x)))
        used, group = scores[kept].argmin(0).unique(return_inverse=True)
        kept = [kept[k] for k in used.tolist()]
        own = powers[kept].gather(0, group[None])[0].tolist()
        models = []
        for k, kernel in enumerate(group.tolist()):
            lower, upper = self.options.bounds_of(k)
            item = scaling(values[k], own[k])._replace(lower=lower, upper=upper)
            models.append(OutputModel(candidates[kept[kernel]], item))
        return self.chosen([candidates[k] for k in kept], models, group)

    async def _propose_by_stretch(self, varying: Tensor, warped: int) -> None:
        """Search fully on the group with the worst likelihood, then step outwards through the
        others.
        """
        options = self.options
        first = self.order.new_zeros(1)
        guess = model_selection.first_guess(self._data(first)[0], options.nugget, warped)
        plain = self._rate(Candidate(options.family or "matern52", guess, 0.0))
        if not len(varying):
            self._rated.append(plain)
            return
        parts = varying.tensor_split(min(STRETCHES, len(varying)))
        hardest = int(torch.stack([plain.scores[part].median() for part in parts]).argmax())
        data, powered = self._data(parts[hardest])
        start = model_selection.first_guess(data, options.nugget, warped, powered)
        family, fixed_nugget = options.family_of(0), options.nugget is not None
        searched = await model_selection.choose(data, start, family, fixed_nugget, options.tilts)
        self._rated.append(self._rate(searched))
        for part in (*parts[hardest + 1 :], *reversed(parts[:hardest])):
            self._rated.append(self._rate(await self._moved_on(part, STEPS)))

    async def _propose_for_worst(self, varying: Tensor, sizes: Tensor) -> Tensor:
        """Propose a kernel for the few outputs that have most of the squared error, as after a
        shock.

        Returns each varying output's share of that error.
        """
        least = torch.stack([rated.scores for rated in self._rated]).amin(0)
        blame = torch.softmax(2 * (least / self._x.shape[1] + sizes.log())[varying], 0)
        shares, worst = blame.topk(min(DELEGATES, len(blame)))
        if shares.sum() > OUTSTANDING:
            outputs = varying[worst[shares > shares[0] / DELEGATES]]
            self._rated.append(self._rate(await self._moved_on(outputs, 2 * STEPS)))
        return blame

    def _data(self, outputs: Tensor) -> tuple[Data, bool]:
        """The data of a few representative outputs, and whether to search for a Box–Cox power."""
        powered = 2 * int(self._signed[outputs].sum()) > len(outputs)
        if powered:
            outputs = outputs[self._signed[outputs]]
        parts = outputs.tensor_split(min(DELEGATES, len(outputs)))
        delegates = torch.stack([part[len(part) // 2] for part in parts])
        y = (self._logs if powered else self._plain)[delegates]
        return Data(self._x.cpu(), y.cpu(), self._noise.cpu(), self.degree), powered

    async def _moved_on(self, outputs: Tensor, most: int) -> Candidate:
        """The kernel after at most ``most`` Newton steps from the best one so far for these
        outputs.
        """
        earlier = min(self._rated, key=lambda rated: float(rated.scores[outputs].mean())).candidate
        data, powered = self._data(outputs)
        power = np.append(earlier.hyper.power, 1.0)[: int(powered)]
        start = earlier.hyper._replace(power=power)
        descent = Descent(earlier.family, data, start, self.options.nugget is not None, most)
        while await descent.step() and descent.values[-2] - descent.values[-1] >= GAIN * data.runs:
            pass
        return descent.best

    def _rate(self, candidate: Candidate) -> Rated:
        covariance = covariance_of([candidate], self.degree, self._x)
        x = self._x[0]
        lower = linalg.cholesky(covariance.matrix(x)[0], covariance.nugget * self._noise[0])

        def score(values: Tensor) -> Tensor:
            squares = linalg.solve(lower, values).squares.clamp(min=1e-300)
            return len(x) * squares.log() / 2 + lower.diagonal().log().sum()

        best = score(self._plain)
        power = x.new_ones(len(self._plain))
        if self._signed.any():
            margins = {0.0: 1} | {float(p): 2 for p in candidate.hyper.power if p not in (0, 1)}
            for tried, margin in margins.items():
                found = score((box_cox(self._logs, tried) / self._unit).nan_to_num(0.0))
                found += margin * model_selection.POWER_MARGIN
                better = self._signed & (found < best)
                best = found.where(better, best)
                power = power.masked_fill(better, tried)
        return Rated(candidate, best, power)


def _best_few(scores: Tensor, most: int) -> list[int]:
    """Greedy rows of ``scores`` ``(kernels, outputs)`` to lower Σ of the columns' minima."""
    kept: list[int] = []
    least = torch.full_like(scores[0], math.inf)
    total = math.inf
    while len(kept) < most:
        totals = scores.minimum(least).sum(1)
        best = int(totals.argmin())
        if kept and total - float(totals[best]) < GAIN:
            break
        kept.append(best)
        least = scores[best].minimum(least)
        total = float(totals[best])
    return kept
