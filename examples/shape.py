"""An equation on a shape."""

import matplotlib.pyplot as plt

import llhd
from llhd.pinn import Ball, Box, Condition, Problem, solve

bounds = {"x": (0, 2), "y": (0, 1)}
hole = Ball({"x": 1.1, "y": 0.45}, 0.25)
plate = Problem(
    bounds,
    lambda u, x, y: u.laplacian("x", "y"),
    [
        Condition({"x": 0}, lambda u, x, y: u.value - 80),
        Condition(hole, lambda u, x, y: u.dn() + 3 * (u.value - 20)),
        Condition([{"x": 2}, {"y": 0}, {"y": 1}], lambda u, x, y: u.dn()),
    ],
    domain=Box(bounds) - hole,
    fields="temperature",
)
solution = solve(plate, tolerance=1e-3, seed=0)
print(solution.estimated_error, solution.evaluate(lambda u, x, y: u.dn(), [[0, 0.5]]))

plt.figure(figsize=(7, 3.1), layout="constrained")
llhd.plots.solution(solution, ax=plt.gca())
plt.savefig("shape.png")
