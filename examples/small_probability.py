"""The probability that a beam bends too far, which is about one in a hundred thousand."""

import matplotlib.pyplot as plt
from scipy import stats

import llhd

space = {
    "load": stats.gumbel_r(10, 1),
    "stiffness": stats.lognorm(0.08, scale=200),
    "height": stats.norm(1, 0.03),
}


def simulate(x):
    load, stiffness, height = x.T
    bend = 100 * load / (stiffness * height**3)
    return {"deflection": bend * (1 + (bend / 20) ** 3)}


plan = llhd.auto_design(20, space, seed=0)
gp = llhd.gp.Emulator(space).fit(plan, simulate(plan.points()))
limit = {"deflection": 15}
figure, panels = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
for ax, title in zip(panels, ("20 planned runs", "and 15 near the limit"), strict=True):
    found = llhd.propagate(gp, 2 * 10**7, above=limit)
    llhd.plots.distribution(found, ax=ax).set_title(title)
    more = gp.suggest(15, near=limit)
    gp.add(more, simulate(more))
plt.savefig("small_probability.png")
