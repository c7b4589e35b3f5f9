"""An emulator from a table."""

import matplotlib.pyplot as plt
import numpy as np

import llhd

rng = np.random.default_rng(0)
speed = rng.uniform(5, 50, 60)
runs = {
    "speed": speed,
    "load": 2 * speed + rng.normal(40, 10, 60),
    "viscosity": 10 ** rng.uniform(-3, 0, 60),
    "alloy": rng.choice(["steel", "brass"], 60),
}
friction = np.where(runs["alloy"] == "steel", 1.0, 0.7)
heat = friction * runs["load"] * np.sqrt(1 + runs["viscosity"] * speed) + 25 * np.sin(speed / 4)

gp = llhd.gp.Emulator().fit(runs, {"heat": heat})  # a data frame works too
print(gp.summary())
llhd.plots.validation(gp)
plt.savefig("table_of_runs.png")
