"""An inverse problem."""

import matplotlib.pyplot as plt
import numpy as np

from llhd.pinn import Condition, Data, Problem, Unknown, solve

times = np.linspace(0, 6, 60)
root = -0.2 + 1j * np.sqrt(9 - 0.2**2)  # for c = 0.4 and k = 9
readings = (root**2 * (1 + 1j * root.real / root.imag) * np.exp(root * times)).real
readings += 0.1 * np.random.default_rng(0).normal(size=60)


def acceleration(u, t):
    return u.d("t", "t")


spring = Problem(
    {"t": (0, 6)},
    lambda u, t: acceleration(u, t) + u.unknown("c") * u.d("t") + u.unknown("k") * u.value,
    [Condition({"t": 0}, lambda u, t: (u.value - 1, u.d("t")))],
    unknowns={"c": Unknown(1, bounds=(0, None)), "k": 5},
    data=Data(times, readings, expression=acceleration),
)
solution = solve(spring, seed=0)
errors = solution.standard_errors

grid = np.linspace(0, 6, 300)
plt.figure(figsize=(6.5, 3.6), layout="constrained")
plt.plot(grid, solution.evaluate(acceleration, grid), times, readings, "k.")
plt.title(", ".join(f"{n} = {v:.3f} ± {errors[n]:.3f}" for n, v in solution.unknowns.items()))
plt.gca().set(xlabel="t", ylabel="acceleration")
plt.savefig("inverse_problem.png")
