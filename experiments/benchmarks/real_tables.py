"""The emulator and its peers on a folder of real tables, with a fifth of the settings left out.

A table is an .npz with ``x`` (runs, inputs) and ``y`` (runs, outputs), and perhaps its own
``x_test`` and ``y_test``.
"""

from __future__ import annotations

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from llhd.gp import Emulator

from ..measure import timed
from ..records import Row, grouped, markdown
from .table_peers import PEERS

#: The defaults were tuned on tables of these names alone.
TUNED = ("atrial_cell", "epidemic", "heart16")
#: The outputs of a table that are measured, evenly spaced among its own.
OUTPUTS = 4


class Split(NamedTuple):
    x: ndarray
    y: ndarray
    queries: ndarray
    truth: ndarray


def cases(folder: str) -> list[tuple[Path, int]]:
    """Each table with each of its measured outputs."""
    paths = sorted(Path(folder).glob("*.npz"))
    if not paths:
        raise ValueError(f"{folder} holds no .npz table; give tables= the folder that does")
    found = []
    for path in paths:
        count = split(path, 0).y.shape[1]
        outputs = np.linspace(0, count - 1, min(OUTPUTS, count)).round().astype(int)
        found += [(path, output) for output in outputs.tolist()]
    return found


def split(path: str | Path, seed: int) -> Split:
    with np.load(path) as table:
        if not {"x", "y"} <= table.keys():
            raise ValueError(f"{path} needs the arrays x and y; add them, or move the file away")
        x = table["x"]
        y = table["y"].reshape(len(x), -1)
        if "x_test" in table:
            return Split(x, y, table["x_test"], table["y_test"].reshape(-1, y.shape[1]))
    site = _sites(x)
    count = site.max() + 1
    held = np.random.default_rng(seed).permutation(count)[site] < count // 5
    return Split(x[~held], y[~held], x[held], y[held])


def _sites(x: ndarray) -> ndarray:
    return np.unique(x, axis=0, return_inverse=True)[1].ravel()


def measure(path: str, output: int, who: str, seed: int, device: str) -> Row:
    x, y, queries, truth = split(path, seed)
    y = y[:, output]
    truth = truth[:, output]
    claimed = None
    if who == "llhd":
        Emulator(device=device).fit(x[:12], np.arange(12.0))  # so that imports are not timed
        model, seconds = timed(lambda: Emulator(device=device).fit(x, y))
        mean, std = (part.cpu().numpy() for part in model.predict(queries, True))
        claimed = float(model.accuracy().rmse)
    else:
        low = x.min(0)
        width = np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1)
        predict, seconds = timed(lambda: PEERS[who]((x - low) / width, (y - y.mean()) / y.std()))
        mean, std = (y.std() * part.ravel() for part in predict((queries - low) / width))
        mean = mean + y.mean()
    metrics = {"fit s": seconds} | scores(queries, truth, mean, std)
    if claimed is not None:
        metrics["claimed ÷ true"] = claimed / (metrics["RMSE ÷ std"] * truth.std())
    return metrics


def scores(queries: ndarray, truth: ndarray, mean: ndarray, std: ndarray) -> Row:
    """The log score is the mean log density of the standardised truth; higher is better."""
    std = np.maximum(std, 1e-12 * truth.std())
    standard = (truth - mean) / std
    held = np.abs(standard) <= 1.96
    metrics = {
        "RMSE ÷ std": np.sqrt(np.mean((truth - mean) ** 2)) / truth.std(),
        "log score": -np.mean(standard**2 / 2 + np.log(std / truth.std() * math.sqrt(2 * math.pi))),
        "coverage": held.mean(),
    }
    site = _sites(queries)
    if len(site) > 4 * (site.max() + 1):
        quiet, noisy, judged = _fifths(site, truth)
        metrics["quietest fifth"] = held[quiet & judged].mean()
        metrics["noisiest fifth"] = held[noisy & judged].mean()
    return metrics


def _fifths(site: ndarray, truth: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """Half of each setting's repeats rank its noise, and the others are judged.

    The same runs for both would pick out those that happen to be far off.
    """
    judged = np.zeros(len(site), bool)
    noise = np.full(len(site), np.nan)
    for number in range(site.max() + 1):
        rows = np.flatnonzero(site == number)
        judged[rows[1::2]] = True
        if len(rows) > 2:
            noise[rows] = truth[rows[::2]].std(ddof=1)
    low, high = np.nanquantile(noise, [0.2, 0.8])
    return noise <= low, noise >= high, judged


def summary(rows: list[Row]) -> str:
    """For each half: llhd's RMSE over each peer's, and over the best peer's on each output."""
    errors = [row for row in rows if row["metric"] == "RMSE ÷ std"]
    ratios = []
    for case, group in grouped(errors, "case").items():
        by_who = {row["who"]: row["value"] for row in group}
        ours = by_who.pop("llhd", None)
        if ours is None or not by_who:
            continue
        half = "tuned" if case.rpartition(",")[0] in TUNED else "held out"
        for who, value in (by_who | {"the best": min(by_who.values())}).items():
            ratios.append({"half": half, "who": who, "ratio": ours / value})
    lines = []
    for (half, who), group in sorted(grouped(ratios, "half", "who").items()):
        values = np.array([row["ratio"] for row in group])
        lines.append(
            [half, who, len(values), float(np.exp(np.log(values).mean())), float(values.max())]
        )
    return markdown(["tables", "peer", "outputs", "RMSE ratio", "worst"], lines)
