"""A plan under a constraint."""

import matplotlib.pyplot as plt

import llhd

space = {"cement": (0.1, 0.7), "sand": (0.1, 0.7), "days": llhd.Integer(1, 28)}
plan = llhd.auto_design(80, space, where=lambda x: x["cement"] + x["sand"] < 0.9, seed=0)
print({name: column[:3] for name, column in plan.table().items()})

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
llhd.plots.projection(plan, ("cement", "sand"), ax=left)
left.plot([0.2, 0.7], [0.7, 0.2], color="black", linewidth=0.8)
llhd.plots.projection(plan, ("cement", "days"), ax=right)
plt.savefig("constrained_plan.png")
