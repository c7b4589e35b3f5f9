"""Ten million predictions."""

import matplotlib.pyplot as plt
import torch
from scipy import stats

import llhd


def deflection(x):
    load, length, depth = x.T
    return load * length**3 / depth**3 * (1 + 0.1 * torch.sin(load))


space = {"load": stats.norm(10, 1.5), "length": (1.8, 2.2), "depth": (0.9, 1.1)}
plan = llhd.auto_design(300, space, seed=0)
frozen = llhd.gp.Emulator(space).fit(plan, deflection(plan.points())).freeze()

parts = llhd.lattice_design(10**7 + 19, space, criterion="ws2", seed=0).chunks(10**6)
predicted = torch.cat([frozen.predict(part) for part in parts])
print(f"{(predicted > 200).double().mean():.1e} of the parts bend by more than 200")

plt.figure(figsize=(6.5, 3.6), layout="constrained")
plt.hist(predicted.numpy(), 150, log=True)
plt.axvline(200, color="C3")
plt.gca().set(xlabel="deflection", ylabel="parts")
plt.savefig("huge_test_set.png")
