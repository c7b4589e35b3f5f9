"""A noisy simulator."""

import matplotlib.pyplot as plt
import numpy as np

import llhd

rng = np.random.default_rng(0)
traffic = np.repeat(np.linspace(0, 1, 30), 8)
delay = np.sin(6 * traffic) + 2 * traffic + (0.03 + 0.5 * traffic**2) * rng.normal(size=240)
gp = llhd.gp.Emulator({"traffic": (0, 1)}).fit(traffic, delay)

grid = np.linspace(0, 1, 200)
plt.figure(figsize=(6.5, 3.6), layout="constrained")
plt.fill_between(grid, *gp.interval(grid), alpha=0.2, label="95% of new runs")
plt.fill_between(grid, *gp.interval(grid, noise=False), color="C0", label="95% for the mean")
plt.plot(traffic, delay, "k.", markersize=3, label="runs")
plt.gca().set(xlabel="traffic", ylabel="delay")
plt.legend()
plt.savefig("noisy_simulator.png")
