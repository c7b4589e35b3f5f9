"""The outside problems agree with their exact solutions and their classical solvers."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch

import llhd
from llhd import pinn
from llhd.experiments.benchmarks.equations import JOBS
from llhd.experiments.equations import classical, hard, references
from llhd.experiments.records import read_rows
from llhd.pinn.problem.field import derivatives
from llhd.pinn.problem.terms import DataTerm

EXACT = [
    name
    for name in (*JOBS["pinn_boxes"], *JOBS["pinn_everyday"])
    if references.problem(name).exact is not None
]


@pytest.mark.parametrize("name", EXACT)
def test_an_exact_solution_meets_every_term(name):
    problem = references.problem(name)
    for term in (term for term in problem.terms if not isinstance(term, DataTerm)):
        x = llhd.sample("iid", 20, problem.space, seed=0)
        for k, at in term.face.items():
            x[:, k] = at
        inputs = [column.clone().requires_grad_() for column in x.T]
        values = problem.exact(*inputs)
        values = torch.stack(values, 1) if isinstance(values, tuple) else values[:, None]
        unknowns = [x.new_full((20,), value) for value in (0.6, 16.09)[: len(problem.unknowns)]]
        met, off = (
            term.apply(problem, derivatives(u, inputs), inputs, unknowns).abs().max()
            for u in (values, values * 1.1 + sum(inputs)[:, None].exp().tanh())
        )
        assert met <= 1e-8 * off, term.name


@pytest.mark.parametrize("name", ["helmholtz", "kovasznay", "heat_multiscale", "euler_beam"])
def test_classical_solvers_match_exact_solutions(name):
    points, values = references.solved(name, **({"count": 20} if name == "kovasznay" else {}))
    true = references.problem(name).exact(*points.T)
    true = torch.stack(true, 1) if isinstance(true, tuple) else true[:, None]
    assert references.errors(name, values, true)["error"] < 1e-5


@pytest.mark.parametrize(
    "name, invariant",
    [
        ("kdv_pirate", lambda u: u.view(256, -1).square().mean(0)),
        ("nls", lambda h: h.square().sum(1).view(256, -1).mean(0)),
        (
            "lotka_volterra",
            lambda u: (u * u.new_tensor([80, 160])).sum(1) - u.log() @ u.new_tensor([21.2, 40]),
        ),
    ],
)
def test_classical_solvers_keep_their_invariants(name, invariant):
    values = invariant(references.solved(name)[1])
    torch.testing.assert_close(values, values[:1].expand_as(values), rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    "name, options",
    [
        ("ginzburg_landau", {"modes": 64}),
        ("kolmogorov", {"modes": 64, "reynolds": 100}),
        pytest.param("gray_scott_2", {"modes": 64}, marks=pytest.mark.slow),
    ],
)
def test_a_spectral_solution_starts_and_moves_as_its_problem_says(name, options):
    points, values = references.solved(name, **options)
    problem = references.problem(name, **{k: v for k, v in options.items() if k != "modes"})
    start = getattr(hard, f"{name}_start")(*points[::21, :2].T)
    torch.testing.assert_close(values[::21], start, rtol=0, atol=1e-8)
    # Derivatives are spectral in space, and the equation is integrated by Simpson's rule in time.
    width, duration = 1 - float(points[0, 0]), float(points[-1, 2])
    k = 2j * np.pi * torch.fft.fftfreq(64, width / 64, dtype=torch.float64)
    rates, modes = (k[:, None, None, None], k[:, None, None]), values.view(64, 64, 21, 2)
    modes = torch.fft.fft2(modes, dim=(0, 1))

    def source(key, field):
        if 2 in key or field == 2:
            return torch.zeros_like(points[:, 0])
        spectrum = math.prod((rates[j] for j in key), start=modes)
        return torch.fft.ifft2(spectrum, dim=(0, 1)).real[..., field].flatten()

    drift = problem.terms[0].apply(problem, source, list(points.T), [])[:, :2].view(64, 64, 21, 2)
    fields = values.view(64, 64, 21, 2)
    change = fields[:, :, -1] - fields[:, :, -3]
    gap = change + (drift[:, :, -3:] * drift.new_tensor([[1], [4], [1]])).sum(2) * duration / 60
    if name == "kolmogorov":  # the curl removes the pressure
        gap, change = (torch.fft.fft2(part, dim=(0, 1)) for part in (gap, change))
        gap, change = (k[:, None] * w[..., 1] - k * w[..., 0] for w in (gap, change))
    assert gap.norm() < 0.1 * change.norm()


def test_the_cavitys_two_solvers_agree():
    walls = lambda x, y: (hard.smooth_lid(x) * (y == 1), 0 * x)
    expected = classical._steady_flow([(0, 1), (0, 1)], 0.02, walls, 18)[1].reshape(101, 101, 3)
    found = references.solved("cavity_smooth", reynolds=50, count=20)[1].view(129, 129, 2)
    np.testing.assert_allclose(found[::32, ::32], expected[::25, ::25, :2], atol=2e-3)


@pytest.mark.slow
def test_outside_problems_run_from_the_command_line(cli):
    cli("run pinn pde=lotka_volterra march=false time_limit=0.01 out=a")
    (row,) = read_rows(Path("a/results.csv"))
    assert row["converged"] == "False" and row["error"] > 0.05 < row["estimated error"]
    assert "table" in cli("run pinn pde=heat_varying", fails=True)
    np.savez("a.npz", b=np.ones((2, 2)))
    assert "array named a" in cli("run pinn pde=heat_varying pde.table=a.npz", fails=True)
    table = cli("run benchmark scale=smoke jobs=[pinn_boxes] cases=[euler_beam] out=b")
    assert "| euler_beam |" in table and "classical s" in table


@pytest.mark.slow
def test_a_pinn_on_a_shape_matches_finite_elements():
    pytest.importorskip("skfem")
    points, values = references.solved("poisson_holes", cells=40)
    solution = pinn.solve(references.problem("poisson_holes"), steps=25, n=377, refine=True, seed=0)
    assert solution.error(points, values) < 1e-3


def test_the_varying_heat_solver_matches_one_mode(tmp_path):
    np.savez(tmp_path / "a.npz", a=np.full((2, 2), 0.1))
    points, values = references.solved("heat_varying", table=tmp_path / "a.npz", cells=90)
    (x, y, t), rate = np.pi * points.T, 2.6 * np.pi
    response = (rate * t.sin() - t.cos() + (-rate * t).exp()) / (np.pi * (1 + rate**2))
    true = 200 * x.sin() * (5 * y).sin() * response
    assert references.errors("heat_varying", values, true[:, None])["error"] < 5e-3


@pytest.mark.slow
def test_a_shape_runs_from_the_command_line(cli):
    cli("run pinn pde=inclusion pde.contrast=5 steps=3 n=55 out=a")
    assert Path("a/solution.png").exists() and pinn.Solution.load("a/solution.llhd").problem.regions
