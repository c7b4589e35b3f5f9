"""Many outputs of one series or field: a few kernels, and each output's choice among them."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd.gp import linalg
from llhd.gp.data.replicates import Sites
from llhd.gp.data.transforms import Scaling, box_cox, scaling
from llhd.gp.fitting.context import SEARCH_RUNS, Study, can_take_power
from llhd.gp.hyperparameters import model_selection
from llhd.gp.hyperparameters.profile_likelihood import Data, Trial, covariance_of, descend
from llhd.gp.statistics import spread

#: Up to the first number, outputs never share unasked. From the second they always do.
FEW_OUTPUTS, MANY_OUTPUTS = 8, 64
#: Between, they share if a quarter as many components leave this share of their variance.
UNEXPLAINED = 0.01
#: The stretches of outputs that each propose a kernel, and the outputs that stand for one.
STRETCHES, DELEGATES = 6, 4
#: The steps by which a stretch may move on from the best kernel so far.
STEPS = 4
#: A further step or kernel must lower the outputs' typical error by this share.
GAIN = 0.02
#: The worst outputs propose a kernel too, if they have this share of the squared error.
OUTSTANDING = 0.25


def should_share(sites: Sites, asked: bool | None) -> bool:
    outputs, complete = len(sites.y), complete_sites(sites)
    enough = int(complete.sum()) >= max(2, len(complete) / 2)
    if asked and not enough:
        raise ValueError(
            f"only {int(complete.sum())} of {len(complete)} points have every output, and sharing "
            "needs half; leave out the outputs that often fail, or give share=False"
        )
    if asked is not None or outputs <= FEW_OUTPUTS or not enough:
        return bool(asked) and outputs > 1
    if outputs >= MANY_OUTPUTS:
        return True
    y = sites.means(sites.y)[:, complete][:, :SEARCH_RUNS]
    variances = torch.linalg.svdvals(_standardised(y)) ** 2
    return bool(variances[outputs // 4 :].sum() <= UNEXPLAINED * variances.sum())


def complete_sites(sites: Sites) -> Tensor:
    return (sites.counts > 0).all(0)


def most_kernels(runs: int) -> int:
    """Each kernel needs a factor of all runs, which beyond the search's size is most of a fit."""
    return STRETCHES if runs <= 1500 else 3 if runs <= 5000 else 2


def _standardised(y: Tensor) -> Tensor:
    y = y / y.abs().amax(1, keepdim=True).clamp(min=1e-300)  # so that no square overflows
    return (y - y.mean(1, keepdim=True)) / y.std(1, keepdim=True).clamp(min=1e-300)


class Rated(NamedTuple):
    """A kernel, each output's negative log likelihood under it, and the power that gives that."""

    trial: Trial
    scores: Tensor
    powers: Tensor


class SharedStudy(Study):
    """Its covariance has a row per kernel, and ``group`` ``(K,)`` names each output's."""

    def _find(self, degree: int, warped: int) -> tuple[list[Trial], list[Scaling]]:
        sites = self.sites
        chosen = self.order[complete_sites(sites)[self.order]][:SEARCH_RUNS]
        values = [y[~y.isnan()] for y in sites.y]
        y = sites.means(sites.y)[:, chosen]
        self._x, self._noise = self.x[chosen][None], sites.shared_noise[chosen][None]
        self._degree, self._plain = degree, _standardised(y)
        self._signed = y.new_tensor([can_take_power(own, len(chosen)) for own in values]).bool()
        logs = y.abs().log().where(self._signed[:, None], 0.0)
        self._logs = logs - logs.mean(1, keepdim=True)
        # It puts any power on the scale of the standardised values, so that likelihoods compare.
        self._unit = box_cox(self._logs, 1.0).std(1, keepdim=True).clamp(min=1e-300)

        varying = (y.amax(1) > y.amin(1)).nonzero()[:, 0]
        self._rated: list[Rated] = []
        self._propose_by_stretch(varying, warped)
        blame = self._propose_for_worst(varying, spread(y))
        self.advance()

        trials = [rated.trial for rated in self._rated]
        scores = torch.stack([rated.scores for rated in self._rated])
        powers = torch.stack([rated.powers for rated in self._rated])
        weights = (blame + 1 / max(1, len(varying))) / (2 * len(chosen))
        kept = _best_few(scores[:, varying] * weights, most_kernels(len(self.x)))
        used, self.group = scores[kept].argmin(0).unique(return_inverse=True)
        kept = [kept[k] for k in used.tolist()]
        own = powers[kept].gather(0, self.group[None])[0].tolist()
        return [trials[k] for k in kept], list(map(scaling, values, own))

    def _propose_by_stretch(self, varying: Tensor, warped: int) -> None:
        """A full search on the hardest stretch, and then a few steps for each, outwards from it."""
        options, first = self.options, self.order.new_zeros(1)
        guess = model_selection.first_guess(self._data(first)[0], options.nugget, warped)
        plain = self._rate(Trial(options.family or "matern52", guess, 0.0))
        if not len(varying):
            self._rated.append(plain)
            return
        parts = varying.tensor_split(min(STRETCHES, len(varying)))
        hardest = int(torch.stack([plain.scores[part].median() for part in parts]).argmax())
        data, powered = self._data(parts[hardest])
        start = model_selection.first_guess(data, options.nugget, warped, powered)
        searched = model_selection.choose(data, start, options.family, options.nugget is not None)
        self._rated.append(self._rate(searched))
        for part in (*parts[hardest + 1 :], *reversed(parts[:hardest])):
            self._rated.append(self._rate(self._moved_on(part, STEPS)))

    def _propose_for_worst(self, varying: Tensor, sizes: Tensor) -> Tensor:
        """A few outputs, such as those just after a shock, may have most of the squared error.

        Gives each varying output's share of it.
        """
        least = torch.stack([rated.scores for rated in self._rated]).amin(0)
        blame = torch.softmax(2 * (least / self._x.shape[1] + sizes.log())[varying], 0)
        shares, worst = blame.topk(min(DELEGATES, len(blame)))
        if shares.sum() > OUTSTANDING:
            outputs = varying[worst[shares > shares[0] / DELEGATES]]
            self._rated.append(self._rate(self._moved_on(outputs, 2 * STEPS)))
        return blame

    def _data(self, outputs: Tensor) -> tuple[Data, bool]:
        """A few of the outputs, and whether a power is searched for."""
        powered = 2 * int(self._signed[outputs].sum()) > len(outputs)
        if powered:
            outputs = outputs[self._signed[outputs]]
        parts = outputs.tensor_split(min(DELEGATES, len(outputs)))
        delegates = torch.stack([part[len(part) // 2] for part in parts])
        y = (self._logs if powered else self._plain)[delegates]
        return Data(self._x, y, self._noise, self._degree), powered

    def _moved_on(self, outputs: Tensor, most: int) -> Trial:
        """From the kernel that suits these outputs best so far, by at most so many steps."""
        earlier = min(self._rated, key=lambda rated: float(rated.scores[outputs].mean())).trial
        data, powered = self._data(outputs)
        power = np.append(earlier.hyper.power, 1.0)[: int(powered)]
        plain = bool((earlier.hyper.log_amplitude <= -40).all() and not earlier.hyper.bend.any())
        steps = descend(
            earlier.family,
            data,
            earlier.hyper._replace(power=power),
            fixed_nugget=self.options.nugget is not None,
            plain=plain,
        )
        best = next(steps)
        for trial in itertools.islice(steps, most):
            gain, best = best.value - trial.value, trial
            if gain < GAIN * data.runs:
                break
        return best

    def _rate(self, trial: Trial) -> Rated:
        covariance, x = covariance_of([trial], self._degree, self._x), self._x[0]
        lower = linalg.cholesky(covariance.matrix(x)[0], covariance.nugget * self._noise[0])

        def score(values: Tensor) -> Tensor:
            squares = linalg.solve(lower, values).squares.clamp(min=1e-300)
            return len(x) * squares.log() / 2 + lower.diagonal().log().sum()

        best, power = score(self._plain), x.new_ones(len(self._plain))
        if self._signed.any():
            margins = {0.0: 1} | {float(p): 2 for p in trial.hyper.power if p not in (0, 1)}
            for candidate, margin in margins.items():
                found = score((box_cox(self._logs, candidate) / self._unit).nan_to_num(0.0))
                found += margin * model_selection.POWER_MARGIN
                better = self._signed & (found < best)
                best, power = found.where(better, best), power.masked_fill(better, candidate)
        return Rated(trial, best, power)


def _best_few(scores: Tensor, most: int) -> list[int]:
    """Rows of ``scores`` ``(kernels, outputs)``, added while each lowers the sum of the least."""
    kept: list[int] = []
    least, total = torch.full_like(scores[0], math.inf), math.inf
    while len(kept) < most:
        totals = scores.minimum(least).sum(1)
        best = int(totals.argmin())
        if kept and total - float(totals[best]) < GAIN:
            break
        kept.append(best)
        least, total = scores[best].minimum(least), float(totals[best])
    return kept
