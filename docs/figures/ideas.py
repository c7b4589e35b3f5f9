"""Draws the pictures of the pages on ideas and on PINNs, into this folder."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Rectangle

import llhd

HERE = Path(__file__).parent


def lattice() -> None:
    figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
    designs = {
        "a random Latin hypercube": llhd.sample("lhd", 21, 2, seed=1),
        "the lattice v = (1, 2)": llhd.LatticeDesign(21, (1, 2)).points(),
        "the lattice v = (1, 8)": llhd.LatticeDesign(21, (1, 8)).points(),
    }
    for ax, (title, points) in zip(axes, designs.items(), strict=True):
        edges = np.linspace(0, 1, 22)
        ax.hlines(edges, 0, 1, "0.88", linewidth=0.6)
        ax.vlines(edges, 0, 1, "0.88", linewidth=0.6)
        ax.plot(*points.numpy().T, "o", markersize=5)
        ax.set(title=title, xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[], aspect="equal")
    figure.savefig(HERE / "ideas-lattice.png")


def windows() -> None:
    points = llhd.RepeatedDesign(45, 13, (1, 5)).points().numpy() * 45
    figure, ax = plt.subplots(figsize=(4, 4), layout="constrained")
    ax.plot(*points.T, "o", color="0.7", markersize=3)
    for colour, corner in (("C0", (3, 4)), ("C1", (29, 17)), ("C2", (9, 26))):
        inside = ((points > corner) & (points < np.add(corner, 13))).all(1)
        ax.plot(*points[inside].T, "o", color=colour, markersize=5)
        ax.add_patch(Rectangle(corner, 13, 13, fill=False, color=colour))
    ax.set(xlim=(0, 45), ylim=(0, 45), xticks=[], yticks=[], aspect="equal")
    figure.savefig(HERE / "ideas-windows.png")


def aliasing() -> None:
    figure, axes = plt.subplots(1, 2, figsize=(6.6, 3.6), layout="constrained")
    x, y = np.meshgrid(*[np.linspace(0, 1, 300)] * 2)
    wave = np.sin(2 * np.pi * (2 * x - 3 * y))
    for ax, v, title in zip(axes, (13, 10), ("misses the wave", "sees the wave"), strict=True):
        ax.imshow(wave, extent=(0, 1, 0, 1), origin="lower", cmap="RdBu_r", vmin=-1.6, vmax=1.6)
        ax.plot(*(np.outer([1, v], np.arange(37)) / 37 % 1), "ko", markersize=4)
        ax.set(title=f"v = (1, {v}) {title}", xticks=[], yticks=[])
    figure.savefig(HERE / "ideas-aliasing.png")


def blind_spot() -> None:
    simulate = lambda x: np.sin(5 * x) + 1.5 * np.exp(-(((x - 0.5) / 0.012) ** 2))
    runs = (np.arange(12) + 0.5) / 12
    gp = llhd.gp.Emulator(1).fit(runs, simulate(runs))
    grid = np.linspace(0, 1, 1000)
    figure, ax = plt.subplots(figsize=(6.6, 2.8), layout="constrained")
    ax.plot(grid, simulate(grid), color="0.5", linewidth=1, label="simulator")
    ax.fill_between(grid, *gp.interval(grid), color="C0", linewidth=1.5, label="95% interval")
    ax.plot(runs, simulate(runs), "ko", markersize=4, label="runs")
    ax.set(xticks=[], yticks=[])
    ax.legend(frameon=False)
    figure.savefig(HERE / "ideas-blind-spot.png")


def heat() -> None:
    """The first example of the page on PINNs."""
    page = (HERE.parent / "pinn.md").read_text(encoding="utf-8")
    names: dict = {}
    exec(page.split("```python")[1].split("solution.save")[0], names)
    figure, ax = plt.subplots(figsize=(5.5, 3.2), layout="constrained")
    llhd.plots.solution(names["solution"], ax=ax)
    figure.savefig(HERE / "heat.png")


for draw in (lattice, windows, aliasing, blind_spot, heat):
    draw()
