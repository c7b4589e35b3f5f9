"""A range of parameters."""

import matplotlib.pyplot as plt

import llhd
from llhd.pinn import Condition, Problem, solve

layers = Problem(
    {"x": (0, 1), "diffusivity": llhd.Log(0.02, 1)},
    lambda u, x, diffusivity: u.d("x") - diffusivity * u.d("x", "x"),
    [Condition("walls", lambda u, x, diffusivity: u.value - x)],
    parameters=["diffusivity"],
)
family = solve(layers, tolerance=1e-4, seed=0)
print(f"The worst member's error is about {family.estimated_error:.0e}")

plt.figure(figsize=(6.5, 3.6), layout="constrained")
values = [1, 0.3, 0.1, 0.05, 0.02]
for value in values:
    llhd.plots.solution(family.at(diffusivity=value), ax=plt.gca())
plt.legend(values, title="diffusivity")
plt.savefig("family.png")
