"""The lid-driven cavity at a Reynolds number of 1,000."""

import matplotlib.pyplot as plt
import numpy as np

from llhd.pinn import Condition, Problem, solve


def navier_stokes(flow, x, y):
    u, v, p = flow["u"], flow["v"], flow["p"]
    transport = lambda w: u.value * w.d("x") + v.value * w.d("y") - w.laplacian("x", "y") / 1000
    return transport(u) + p.d("x"), transport(v) + p.d("y"), u.d("x") + v.d("y")


def walls(flow, x, y):
    lid = 16 * x**2 * (1 - x) ** 2 * (y == 1)
    return flow["u"].value - lid, flow["v"].value


space = {"x": (0, 1), "y": (0, 1)}
cavity = Problem(space, navier_stokes, [Condition("walls", walls)], fields=("u", "v", "p"))
solution = solve(cavity, n=610, tolerance=0.005, seed=0)

x, y = np.meshgrid(*[np.linspace(0, 1, 201)] * 2)
u, v, _ = solution(np.c_[x.ravel(), y.ravel()]).T.reshape(3, *x.shape).numpy()
figure, ax = plt.subplots(figsize=(5.2, 4.2), layout="constrained")
figure.colorbar(ax.pcolormesh(x, y, np.hypot(u, v), shading="gouraud"), label="speed")
ax.streamplot(x, y, u, v, color="white", linewidth=0.6, density=1.4, arrowsize=0.7)
ax.set(xlabel="x", ylabel="y", xlim=(0, 1), ylim=(0, 1), aspect=1)
ax.set_title(f"estimated error {solution.estimated_error:.0e}")
figure.savefig("cavity.png", dpi=110)
