"""Too many inputs for a mesh."""

import matplotlib.pyplot as plt

import llhd
from llhd.pinn import Condition, Problem, solve

names = [f"x{k}" for k in range(1, 9)]


def exact(*x):
    return (1 + sum((part - 0.2) ** 2 for part in x)).sqrt()


poisson = Problem(
    dict.fromkeys(names, (0, 1)),
    lambda u, *x: u.laplacian(*names) - 7 / exact(*x) - exact(*x) ** -3,
    [Condition("walls", lambda u, *x: u.value - exact(*x))],
    exact=exact,
)
solution = solve(poisson, tolerance=1e-3, seed=0)
print(f"Estimated error {solution.estimated_error:.0e}")

plane = dict.fromkeys(names[2:], 0.5)
figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.4), layout="constrained")
llhd.plots.solution(solution, at=plane, ax=left)
llhd.plots.error(solution, at=plane, ax=right)
plt.savefig("many_inputs.png")
