"""Parameters from measurements."""

import matplotlib.pyplot as plt
import numpy as np

import llhd

times = np.linspace(0.1, 3, 100)


def simulate(damping, stiffness):
    return np.exp(-damping * times) * np.cos(np.sqrt(stiffness) * times)


space = {"damping": (0.1, 1.5), "stiffness": (4, 25)}
plan = llhd.auto_design(80, space, seed=0)
gp = llhd.gp.Emulator(space).fit(plan, [simulate(*run) for run in plan.points().tolist()])

truth = {"damping": 0.6, "stiffness": 14}
measured = simulate(**truth) + 0.05 * np.random.default_rng(0).normal(size=100)
posterior = llhd.calibrate(gp, {"y": measured}, seed=0)
print(posterior.summary())
llhd.plots.corner(posterior, truth=truth | {"noise": 0.05})
plt.savefig("calibration.png")
