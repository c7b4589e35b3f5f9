"""Going on from a fit when runs are added, in place of a whole search."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from llhd._device.budget import budget_for
from llhd.gp.data.replicates import Replicates
from llhd.gp.data.runs import RunTable
from llhd.gp.fitting.context import Chosen, Search
from llhd.gp.fitting.options import Options
from llhd.gp.fitting.output_search import OutputModel, domain_of
from llhd.gp.hyperparameters.batching import together
from llhd.gp.predictors.fitted import FittedGP
from llhd.space import Space

#: A whole search is due once the runs have grown by this factor. So all searches together cost a
#: few times the last.
GROWTH = 1.25
#: Among so few runs, one more can change the best kernel, and a whole search takes a second.
FEW_RUNS = 100
#: A new run that lies this many stds from its prediction may call for another kernel.
SURPRISE = 6.0


def goes_on(earlier: FittedGP, runs: RunTable, optimize: bool) -> bool:
    """Whether the ``earlier`` fit can be updated to ``runs``, which begin with its own."""
    points, values = (part[len(earlier.y) :] for part in (runs.points, runs.values))
    obstacle = _outside_the_transform(earlier, values)
    if obstacle and not optimize:
        raise ValueError(f"{obstacle}; leave optimize=False out, so that it is fitted afresh")
    if obstacle or not optimize:
        return not obstacle
    if earlier.searched is None or not FEW_RUNS < len(runs.points) < GROWTH * earlier.searched.runs:
        return False
    budget = budget_for(points.device)
    is_widened = earlier.encoding.slack and earlier.encoding.count_outside(points)
    if is_widened or len(earlier.y) <= budget.exact_runs < len(runs.points):
        return False
    if not _is_seen_whole(earlier):
        return True
    mean, std = earlier.predict(points, std=True, noise=True, far=True)
    return not ((values.T - mean).abs() > SURPRISE * std).any()


def serves_as_start(earlier: FittedGP, space: Space) -> bool:
    """Whether the hyperparameters, which are in units of the old ranges, suit a wider ``space``.

    An exact GP solves afresh, so slightly other units cost nothing. A global layer keeps its sums.
    """
    old = earlier.encoding.space
    is_alike = list(map(type, old.axes)) == list(map(type, space.axes))
    return space == old or (is_alike and earlier.predictor.exact)


def _is_seen_whole(earlier: FittedGP) -> bool:
    """Whether the search had all runs. Else it had all that it takes, and more add nothing."""
    return len(earlier.listed.first) < budget_for(earlier.y.device).search_runs


def _outside_the_transform(earlier: FittedGP, values: Tensor) -> str | None:
    for name, item, own in zip(
        earlier.names, earlier.transform.scalings, values.T.cpu(), strict=True
    ):
        own = own[~own.isnan()]
        low, high = domain_of(item)
        if not item.spread and (own != item.centre).any():
            return f"{name} was constant in the earlier runs, and now varies"
        if ((own < low) | (own > high)).any():
            return f"a new value of {name} lies beyond the range of its fitted transform"
    return None


class Update(Search):
    """The earlier fit's choices, for more runs. With ``optimize`` they take a few Newton steps."""

    def __init__(
        self,
        sites: Replicates,
        options: Options,
        advance: Callable[[], object],
        earlier: FittedGP,
        optimize: bool,
    ) -> None:
        super().__init__(sites, options, advance)
        self.earlier = earlier
        self.takes_steps = optimize and _is_seen_whole(earlier) and not options.share

    async def choose(self) -> Chosen:
        predictor, searched = self.earlier.predictor, self.earlier.searched
        outputs = range(len(self.sites.y))
        link = predictor.link
        weights = [0.0] * len(outputs) if link is None else link.weight[:, 0].tolist()
        models = [
            OutputModel(None, item._replace(error=None), weight)  # type: ignore[arg-type]
            for item, weight in zip(predictor.transform.scalings, weights, strict=True)
        ]
        if self.takes_steps and searched is not None:
            self.degree = searched.degree
            pairs = zip(models, searched.candidates, strict=True)
            starts = [model._replace(candidate=candidate) for model, candidate in pairs]
            models = await together(map(self.of_output, outputs, starts))
            chosen = self.chosen([model.candidate for model in models], models)
            return chosen._replace(
                searched=searched._replace(candidates=[m.candidate for m in models])
            )
        covariance = (predictor.trend or predictor.local_gp).covariance
        effective = [float(covariance.rate.shape[1])] * len(covariance)
        if searched is not None:
            effective = [candidate.effective_parameters for candidate in searched.candidates]
        group = None if predictor.trend is None else predictor.trend.group
        return Chosen(
            covariance, effective, list(map(self._with_noise, outputs, models)), group, searched
        )

    def _with_noise(self, k: int, model: OutputModel) -> OutputModel:
        """The model with any uneven noise that it had, and the weights that this gives new runs."""
        earlier, sites = self.earlier, self.sites
        uneven, weights = earlier.predictor.noise, earlier.predictor.weights
        if uneven is None or weights is None or k not in uneven.outputs:
            return model
        field, count = uneven.fields[uneven.outputs.index(k)], len(earlier.y)
        usable = sites.used[k, :count]
        if sites.stds is None:
            variances = field(sites.unit).exp()[sites.site]
            usual = (weights[k] * variances[:count])[usable].median()
            return model._replace(noise=field, weights=usual / variances)
        transform, local_gp = earlier.transform, earlier.local_gp
        given = (sites.stds / transform.derivative(transform(sites.y)))[k].square().nan_to_num(0.0)
        known = local_gp.process_variance[k] * local_gp.covariance.nugget[k]
        if not earlier.predictor.exact:
            known = (weights[k] * given[:count])[usable].median()
        excess = (known / weights[k] - given[:count])[usable].median().clamp(min=0)
        new = known / (given[count:] + excess).clamp(min=1e-10 * known)
        return model._replace(noise=field, weights=torch.cat([weights[k], new]), known=float(known))
