"""No tensor is made on the wrong device, and no global state is read or changed."""

import math
import random
from unittest import mock

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats

import llhd
from llhd import pinn
from llhd._device.budget import Budget, overriding
from llhd.criteria import CRITERIA, LATTICE_CRITERIA
from llhd.designs import METHODS
from llhd.pinn import LBFGS, MLP, Adam, Condition, Data, GaussNewton, Problem, Solution


def designs(device, folder):
    found = [llhd.sample(method, 20, 2, seed=0, device=device) for method in METHODS]
    values = [llhd.score(found[-1], name) for name in CRITERIA]
    for name in LATTICE_CRITERIA:
        options = {"criterion": name, "seed": 0, "device": device}
        for n in (60, 40_000):
            design = llhd.sliced_design(n, 3, slices=2, effort=1, **options).extend(2, **options)
            values.append(design.score(name, device=device))
    estimate = llhd.integrate(lambda x: x.sum(1), [llhd.Log(1, 2)] * 2, 64, seed=0, device=device)
    return [found[-1], estimate.mean, found[0].new_tensor(values)]


def emulator(device, folder):
    from gpytorch.kernels import RQKernel
    from gpytorch.priors import LogNormalPrior

    with torch.device("cpu"):
        custom = RQKernel(
            ard_num_dims=2, lengthscale_prior=LogNormalPrior(torch.zeros(2), torch.ones(2))
        )
    plan, found = llhd.repeated_design(200, 2, window=30, seed=0), []
    x = llhd.sample("iid", 9, 2, seed=0, device=device)
    for design, options in [
        (plan, {}),
        (plan, {"method": "paper"}),
        (llhd.LatticeDesign(34, (1, 13)), {"kernel": custom}),
    ]:
        y = design.points(device=device).sum(1).sub(1).abs()
        y[3] = math.nan
        gp = llhd.gp.WindowGP(design, nugget=1e-4, device=device, **options).fit(y)
        gp.save(folder / "gp")
        found += llhd.gp.WindowGP.load(folder / "gp", device=device).predict(
            x, True, blend=not options
        )
        torch.testing.assert_close(
            llhd.gp.WindowGP.load(folder / "gp").predict(x, blend=not options), found[-2].cpu()
        )
    space = {"a": llhd.Log(1, 2), "b": llhd.Choice([1, 2, 4])}
    auto = llhd.auto_design(320, space, seed=0, device=device)
    points = auto.points(device=device)
    llhd.gp.Emulator(space, "matern12", device=device).fit(auto, points.prod(1).cos() + 2).save(
        folder / "e"
    )
    loaded = llhd.gp.Emulator.load(folder / "e", device=device)
    loaded.freeze().save(folder / "f")
    for model in (loaded, llhd.gp.FrozenEmulator.load(folder / "f", device=device)):
        found += model.predict(points[:5].cpu(), True)
    return [*found, gp.loo().rmse]


def answers(device, folder):
    x = llhd.sample("lhd", 24, 2, seed=0, device=device)
    y = (x.prod(1, keepdim=True) * x.new_tensor(range(1, 5))).exp()
    y[3, 2:] = math.nan
    llhd.gp.Emulator(2, "matern12", share=True, device=device).fit(x, y).save(folder / "e")
    gp = llhd.gp.Emulator.load(folder / "e", device=device)
    return [*gp.predict(x / 2, True), gp.loo().rmse, gp.sensitivity(256).total, gp.suggest(2)]


def propagation(device, folder):
    space = {"a": stats.norm(), "b": llhd.Log(1, 2), "c": llhd.Choice([1, 2])}
    x = llhd.LatticeSampler(16, space, device=device)(0)
    gp = llhd.gp.Emulator(space, "rbf", device=device).fit(x, x.sum(1).sin())
    found = [llhd.propagate(model, 2000, above=0.9) for model in (gp, gp.freeze())]
    figures = [[*own.mean["y"], *own.above["y"], *own.quantiles["y"][0.5]] for own in found]
    return [x, x.new_tensor(figures)]


def tables(device, folder):
    rng = np.random.default_rng(0)
    cheap = rng.random((40, 2)) @ [[1, 0.7], [0, 0.3]]
    x = np.repeat(cheap[:9], 4, 0)
    wave = lambda x: np.sin(4 * x[:, 0] - 2 * x[:, 1])
    y = 0.5 + wave(x) / 3 + 0.02 * x[:, 0] * rng.normal(size=36)
    gp = llhd.gp.Emulator(kernel="rbf", output_bounds=(0, 1), device=device)
    gp.fit(x, y, noise=0.02 * x[:, 0], coarse=(cheap, wave(cheap))).save(folder / "e")
    gp = gp.load(folder / "e", device=device)
    found = [*gp.interval(x), *gp.freeze().interval(x), gp.sample(x, 2), gp.loo().rmse]
    x = np.repeat(cheap, 8, 0)
    with overriding(refit_runs=0):
        gp.fit(x, 0.5 + wave(x) / 9 + 0.05 * x[:, 0] ** 2 * rng.normal(size=320))
    more = gp.suggest(2, where=lambda x: x[:, 0] < 0.5)
    return [*found, *gp.predict(x, True), gp.sensitivity(256).shapley, gp.suggest(2), more]


def calibration(device, folder):
    x = llhd.sample("lhd", 12, 2, seed=0, device=device)
    gp = llhd.gp.Emulator(2, "rbf", device=device).fit(x, {"p": x.sum(1).exp(), "q": x.prod(1)})
    data = {"x1": [0.1, 0.6, 0.9], "p": [1.8, 3, 4], "q": [0.05, 0.3, math.nan]}
    options = {"effort": 0.06, "draws": 1, "seed": 0}
    llhd.calibrate(gp.freeze(), data, noise={"q": 0.01}, **options).save(folder / "p")
    posterior = llhd.calibration.Posterior.load(folder / "p", gp)
    llhd.plots.fit(posterior, figure=Figure(layout="constrained"))
    problem = Problem({"t": (0, 1), "k": (1, 2)}, lambda u, t, k: u.d("t") - k, parameters=["k"])
    family = pinn.solve(problem, network=MLP(4, 1), n=34, steps=2, seed=0, device=device)
    members = llhd.calibrate(family, {"t": [0, 1], "u": [0, 1]}, noise=0.1, **options)
    prior = {"a": stats.norm(), "b": ["x", "y"]}
    model = lambda a, b: a + a.new_tensor(b == "x")
    region = llhd.history_match(model, {"y": 1}, noise=0.1, prior=prior, seed=0, device=device)
    found = [*posterior.interval([0.5]), posterior.suggest(2), members.suggest(2)]
    return [*found, members.predict([0.5]), region.implausibility(region.suggest(2))]


def network(device, folder):
    problem = Problem(
        {"x": (0, 1), "t": (0, 1)},
        lambda u, x, t: u.d("t") - u.unknown("k") * u.d("x", "x"),
        [Condition({"t": 0}, lambda u, x, t: u.d("x", "x", "x") - x)],
        periodic=["x"],
        unknowns={"k": pinn.Unknown(1, (0.5, 2), log=True)},
        data=Data([[0.5, 0.5]], [1]),
        output=lambda raw, x, t: raw * (1 + t),
    )
    options = {"network": MLP(4, 1), "n": 34, "fold": "t", "seed": 0, "device": device}
    llhd.pinn.solve(problem, optimizer=[Adam(2), GaussNewton(2), LBFGS(2)], **options).save(
        folder / "u"
    )
    burgers = llhd.pinn.solve(llhd.pinn.burgers(), steps=1, **options)
    return [
        Solution.load(folder / "u", problem, device=device)([[0.1, 0.2]]),
        burgers.exact([[0.1, 0.2]]),
    ]


@mock.patch("llhd.pinn.geometry.quadrature.FINE", 2**12)
def shapes(device, folder):
    outline = pinn.Polygon(("x", "y"), [(0, 0), (1, 0), (1, 0.6), (0.6, 0.6), (0.6, 1), (0, 1)])
    hole = pinn.SignedDistance(("x", "y"), lambda x, y: (x - 0.8).hypot(y - 0.3) - 0.1)
    problem = Problem(
        {"x": (0, 1), "y": (0, 1)},
        lambda u, x, y: u.by_region(core=30, rest=1) * u.laplacian("x", "y"),
        [
            Condition("walls", lambda u, x, y: u.dn() - u.normal("x")),
            pinn.Interface("core", lambda a, b, x, y: (a.value - b.value, a.dn() - b.dn())),
            Condition({"x": 0, "y": 0}, lambda u, x, y: u.value),
        ],
        domain=outline - hole,
        regions={"core": pinn.Ball({"x": 0.3, "y": 0.3}, 0.1)},
    )
    options = {"network": MLP(4, 1, sharpness=1), "n": 34, "steps": 4, "refine": True}
    pinn.solve(problem, seed=0, device=device, **options).save(folder / "u")
    mean = [pinn.Mean(lambda u, x: u.value, 1)]
    inner = pinn.Ball({"x": 0}, 0.1)
    rod = Problem({"x": (-1, 1)}, lambda u, x: u.d("x") - (-400 * x**2).exp(), mean, domain=inner)
    local = pinn.solve(rod, n=34, steps=1, seed=0, device=device)
    return [Solution.load(folder / "u", problem, device=device)([[0.1, 0.2]]), local([0.05])]


pytestmark = [
    pytest.mark.usefixtures("small_budget"),
    pytest.mark.parametrize(
        "job", [designs, emulator, answers, propagation, tables, calibration, network, shapes]
    ),
    pytest.mark.filterwarnings(
        "ignore::UserWarning",
        "ignore::llhd.pinn.TrainingWarning",
        "ignore::llhd.warnings.CalibrationWarning",
    ),
]


def test_under_another_default_device_and_dtype(job, tmp_path):
    expected = job("cpu", tmp_path)
    states = lambda: (
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),
        random.getstate(),
    )
    before = states()
    torch.set_default_dtype(torch.float64)
    try:
        # A tensor made without a device lands on "meta", and fails when it meets a real one.
        with torch.device("meta"):
            found = job("cpu", tmp_path)
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
    assert states() == before


@pytest.mark.slow
def test_a_card_agrees_with_the_cpu(job, card, tmp_path, monkeypatch, budget):
    # A card draws other random numbers and does more work, so give it the CPU's.
    monkeypatch.setattr("llhd._device.random.budget_for", lambda device: Budget(0))
    budget(particles=Budget.particles, moves_between_looks=1, freezing_seconds=8, trials=8)
    found = job("cuda", tmp_path)
    assert all(tensor.is_cuda for tensor in found)
    found = [tensor.cpu() for tensor in found]
    torch.testing.assert_close(found, job("cpu", tmp_path), rtol=1e-3, atol=1e-4)
