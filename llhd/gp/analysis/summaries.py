"""A fit in words."""

from __future__ import annotations

import numpy as np

from llhd.gp import statistics
from llhd.gp.data.encoding import Encoding
from llhd.gp.data.kinds import in_words
from llhd.gp.predictors.fitted import FittedGP
from llhd.gp.validation.calibration import Accuracy

#: More outputs than this are summarised.
MAX_LISTED = 12


def of_inputs(encoding: Encoding) -> str:
    space = encoding.space
    lines = [
        f"  {name}: {in_words(axis)}" for name, axis in zip(space.names, space.axes, strict=True)
    ]
    return "\n".join(["Inputs, as read off the runs:" if encoding.slack else "Inputs:", *lines])


def of_outputs(fitted: FittedGP, accuracy: Accuracy) -> str:
    spreads = statistics.spread(fitted.outputs).tolist()
    errors, coverages = (part.view(-1).tolist() for part in accuracy)
    shares = [
        error / spread if spread else 0.0 for error, spread in zip(errors, spreads, strict=True)
    ]
    place = "new points like the runs" if accuracy.over == "runs" else "new points"
    lines = [f"To expect at {place}, judged on held-out runs:"]
    listed = list(range(len(errors)))
    if len(errors) > MAX_LISTED:
        count = len(fitted.local_gp.covariance)
        kernels = f"{count} shared" if fitted.predictor.shared else "their own"
        lines.append(
            f"  {len(errors):,} outputs with {kernels} kernels: median RMSE "
            f"{100 * np.median(shares):.2g}% of the spread, {np.mean(coverages):.0%} inside the "
            "95% interval. The worst:"
        )
        listed = np.argsort(shares)[:-4:-1].tolist()
    for k in listed:
        share = f" ({100 * shares[k]:.2g}% of its spread)" if spreads[k] else ""
        lines.append(
            f"  {fitted.names[k]}: RMSE {errors[k]:.3g}{share}, {coverages[k]:.0%} inside the 95% "
            f"interval, {_choices(fitted, k)}"
        )
    return "\n".join(lines)


def _choices(fitted: FittedGP, output: int) -> str:
    predictor = fitted.predictor
    families = (predictor.trend or predictor.local_gp).covariance.families
    item = fitted.transform.scalings[output]
    scale = {1.0: "", 0.0: " on its logarithm"}.get(item.power, f" on its power {item.power:.2g}")
    text = f"kernel {families[predictor.kernel_rows()[output]]}"
    text += " on its log odds" if item.logit else scale
    if fitted.listed.stds is not None:
        text += ", with the given noise"
    elif predictor.noise is not None and output in predictor.noise.outputs:
        text += ", with noise that varies"
    if fitted.coarse is not None:
        weight = 0.0 if predictor.link is None else float(predictor.link.weight[output])
        text += (
            f", on {weight:.3g} times the coarse one" if weight else "; the coarse runs do not help"
        )
    return text
