import math
import subprocess
import sys

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels

import llhd
from llhd.experiments.functions import FUNCTIONS
from llhd.gp import WindowGP

pytestmark = [
    pytest.mark.usefixtures("small_budget"),
    pytest.mark.filterwarnings("ignore:.*runs failed"),
]
PLAN = llhd.repeated_design(600, 2, window=60, seed=0)
X = llhd.sample("iid", 300, 2, seed=1)


def smooth(x):
    return torch.sin(5 * x[:, 0]) * torch.cos(3 * x[:, 1]) + x.sum(1)


def rough(x):
    return (x[:, 0] - 0.37).abs() + (x[:, 1] - x[:, 0]).abs()


def failing(y, share=0.1):
    return y.masked_fill(
        torch.from_numpy(np.random.default_rng(0).random(len(y)) < share), math.nan
    )


def dense(local, points, y, query):
    """GPyTorch's exact GP on the window's points, with its defaults for noisy data undone."""

    class Exact(gpytorch.models.ExactGP):
        def forward(self, x):
            scale = local.variance / local.kernel(x[:1]).to_dense()[0, 0]
            mean = x.new_full((len(x),), local.mean)
            return gpytorch.distributions.MultivariateNormal(mean, local.kernel(x) * scale)

    noise = y.new_full((len(y),), local.variance * local.nugget)
    with gpytorch.settings.min_fixed_noise(double_value=1e-30):
        gp = Exact(points, y, gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise)).eval()
        posterior = gp(query[None])
    return posterior.mean.item(), posterior.covariance_matrix.item()


@pytest.fixture(scope="module")
def fitted():
    return WindowGP(PLAN, "matern52", nugget=1e-6).fit(failing(rough(PLAN.points())))


@pytest.mark.parametrize("share", [0, 0.2])
@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "rbf"},
        {"kernel": "matern12"},
        {"kernel": "matern32"},
        {"kernel": "matern52", "method": "paper"},
        {"kernel": kernels.ScaleKernel(kernels.RQKernel(ard_num_dims=2))},
    ],
)
def test_a_window_equals_a_dense_gpytorch_gp(options, share):
    points = PLAN.points()
    y = failing(rough(points), share)
    gp = WindowGP(PLAN, nugget=1e-5, **options).fit(y)
    mean, std = gp.predict(X, True, noise=False)
    for k in range(0, 300, 50):
        local = gp.local_model(X[k])
        expected = dense(local, points[local.rows], y[local.rows], X[k])
        assert (mean[k].item(), std[k].item() ** 2) == pytest.approx(expected, rel=1e-5)


def test_leave_one_out_equals_leaving_one_out(fitted):
    points, y, loo = PLAN.points(), fitted.y, fitted.loo()
    assert loo.errors.isnan().equal(y.isnan()) and 0.85 < loo.coverage < 1
    for row in (~y.isnan()).nonzero()[::90, 0]:
        local = fitted.local_model(points[row])
        others = local.rows[local.rows != row]
        mean, variance = dense(local, points[others], y[others], points[row])
        assert loo.errors[row] == pytest.approx(y[row].item() - mean, abs=1e-8)
        assert loo.std[row] ** 2 == pytest.approx(
            variance + local.variance * local.nugget, rel=1e-5
        )


def test_smooth_rough_and_noisy_outputs_need_no_tuning():
    points, noise = PLAN.points(), 0.1 * np.random.default_rng(0).standard_normal(len(PLAN))
    y = torch.stack(
        [1e6 * smooth(points), rough(points), smooth(points) + torch.from_numpy(noise)], 1
    )
    gp = WindowGP(PLAN).fit(y)
    mean, std = gp.predict(X, True)
    error = (mean - torch.stack([1e6 * smooth(X), rough(X), smooth(X)], 1)).square().mean(0).sqrt()
    assert (error < torch.tensor([10, 0.006, 0.05])).all()
    assert [type(k) for k in gp.kernels[:2]] == [kernels.RBFKernel, kernels.MaternKernel]
    assert std[:, 2].mean() == pytest.approx(0.1, rel=0.2)
    assert WindowGP(PLAN).fit(y[:, 1]).predict(X).equal(mean[:, 1])


def test_failed_runs_cost_a_smooth_fit_little():
    gp = WindowGP(PLAN)
    with pytest.warns(UserWarning, match=r"\d+ of \d+ runs failed") as caught:
        gp.fit(failing(smooth(PLAN.points())))
    assert len(caught) == 1 and (gp.predict(X) - smooth(X)).abs().max() < 1e-4


def test_a_region_without_runs_is_uncertain():
    points = PLAN.points()
    gp = WindowGP(PLAN).fit(smooth(points).masked_fill(points[:, 0] > 0.5, math.nan))
    mean, std = gp.predict(X, True)
    assert ((mean - smooth(X)).abs() < 4 * std).double().mean() > 0.9
    assert std[X[:, 0] > 0.9].min() > 100 * std[X[:, 0] < 0.4].max()


def test_units_do_not_matter():
    scaled = llhd.RepeatedDesign(
        PLAN.n, 60, PLAN.generator, PLAN.shift, [(5, 5.001), llhd.Log(1, 1e6)]
    )
    y = smooth(PLAN.points())
    mean, std = WindowGP(PLAN).fit(y).predict(X, True)
    other, other_std = (
        WindowGP(scaled).fit(1e-20 * (y + 7)).predict(scaled.space.from_unit(X), True)
    )
    torch.testing.assert_close(other * 1e20 - 7, mean, rtol=0, atol=1e-7)
    torch.testing.assert_close(other_std * 1e20, std, rtol=0.05, atol=0)


@pytest.mark.parametrize("name, runs", [("shekel", 3000), ("borehole", 1000)])
def test_intervals_cover(name, runs):
    f, space, _ = FUNCTIONS[name]
    plan, x = (
        llhd.repeated_design(runs, space, window=150, seed=0),
        llhd.sample("iid", 1500, space, seed=1),
    )
    mean, std = WindowGP(plan).fit(f(plan.points())).predict(x, True)
    assert 0.9 <= ((mean - f(x)).abs() <= 1.96 * std).double().mean() <= 0.99


@pytest.mark.parametrize("d", [1, 12, 25])
def test_any_dimension(d):
    plan, x = llhd.repeated_design(900, d, window=100, seed=0), llhd.sample("iid", 40, d, seed=1)
    f = lambda x: torch.sin(x[:, 0]) + x[:, -1] ** 2
    assert (WindowGP(plan, "rbf").fit(f(plan.points())).predict(x) - f(x)).abs().max() < 0.01


def test_a_plain_lattice_is_one_window():
    plan = llhd.lattice_design(1100, [(0, 1), llhd.Integer(0, 3)], seed=0)
    x = plan.space.from_unit(X)
    assert (
        WindowGP(plan, "rbf").fit(smooth(plan.points())).predict(x) - smooth(x)
    ).abs().max() < 1e-4


def test_little_memory_and_any_batching_give_the_same(fitted, budget):
    many = llhd.sample("iid", 200_000, 2, seed=2)
    expected = [part[:300] for part in fitted.predict(many, True)]
    budget(store_bytes=1)
    lean = WindowGP(PLAN, "matern52", nugget=1e-6).fit(fitted.y)
    torch.testing.assert_close(list(lean.predict(many[:300], True)), expected)
    assert lean.layer.cache is None


@pytest.mark.parametrize("blend", [False, True])
def test_gradients_match_finite_differences(fitted, blend):
    x = X[:6].clone().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: fitted.predict(x, True, blend=blend), x, eps=1e-5, atol=1e-4
    )
    torch.testing.assert_close(fitted(x, blend=blend).mean, fitted.predict(X[:6], blend=blend))


def test_blending_removes_the_jumps(fitted):
    border = fitted.layer.windows.borders[2]
    sides = [torch.stack([(border + step).expand(300), X[:, 1]], 1) for step in (-1e-9, 1e-9)]
    jump = lambda blend: (
        (fitted.predict(sides[0], blend=blend) - fitted.predict(sides[1], blend=blend)).abs().max()
    )
    assert jump(True) < 1e-7 < 1e-5 < jump(False)


def test_edge_cases(fitted):
    mean, std = WindowGP(PLAN).fit([3.5] * len(PLAN)).predict(X, True)
    assert (mean == 3.5).all() and (std == 0).all()
    assert [part.shape for part in fitted.predict(X[:0], True)] == [(0,), (0,)]
    assert fitted.float().predict(X.float().numpy()).dtype == torch.float64
    with pytest.warns(UserWarning, match="1 of 2 queries lie outside"):
        assert fitted.predict([[0.5, 1e300], [0, 1]]).isfinite().all()


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: WindowGP(PLAN).predict(X), "call fit"),
        (lambda: WindowGP(PLAN).fit([1.0, 2.0]), f"{len(PLAN)} runs"),
        (lambda: WindowGP(PLAN).fit([math.inf] * len(PLAN)), "infinite in row 0"),
        (lambda: WindowGP(PLAN).fit([math.nan] * len(PLAN)), "no usable run"),
        (lambda: WindowGP(PLAN, kernels.LinearKernel()), "not stationary"),
        (
            lambda: WindowGP(PLAN, kernels.RBFKernel() + kernels.PolynomialKernel(2)),
            "not stationary",
        ),
        (lambda: WindowGP(PLAN, kernels.RBFKernel(ard_num_dims=3)), "2 inputs"),
        (lambda: WindowGP(llhd.LatticeDesign(20_001, (1, 2))), "repeated design"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_a_new_process_predicts_the_same(fitted, tmp_path):
    fitted.save(tmp_path / "m.llhd")
    np.save(tmp_path / "x.npy", X)
    code = "import llhd, numpy as n; gp = llhd.gp.WindowGP.load('m.llhd');"
    code += "n.save('p', gp.predict(n.load('x.npy'), True))"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert (np.load(tmp_path / "p.npy") == np.array(fitted.predict(X, True))).all()


class Own(kernels.RQKernel):
    pass


def test_kernels_are_saved_without_code(tmp_path):
    bounded = kernels.MaternKernel(
        1.5, lengthscale_constraint=gpytorch.constraints.Interval(0.05, 3)
    )
    prior = kernels.RBFKernel(
        active_dims=[0], lengthscale_prior=gpytorch.priors.GammaPrior(2.0, 4.0)
    )
    path, y = tmp_path / "m.llhd", rough(PLAN.points())
    gp = WindowGP(PLAN, kernels.ScaleKernel(bounded) + prior * kernels.PeriodicKernel()).fit(y)
    gp.save(path)
    assert WindowGP.load(path).predict(X).equal(gp.predict(X))
    gp = WindowGP(PLAN, Own()).fit(y)
    gp.save(path)
    with pytest.raises(ValueError, match="kernel="):
        WindowGP.load(path)
    assert WindowGP.load(path, kernel=Own()).predict(X).equal(gp.predict(X))


def test_a_kernel_that_fits_only_along_the_lattice_is_passed_over():
    # On this lattice an RBF kernel has the lowest leave-one-out error, and ten times the true one.
    space = [(0.5, 2), llhd.Log(0.1, 1), (0.8, 1.6)]
    plan, x = (
        llhd.RepeatedDesign(1000, 500, (13, 163, 59), space=space),
        llhd.sample("iid", 500, space, seed=1),
    )
    f = lambda x: ((x[:, 2] - x[:, 0] ** 2) ** 2 + (2 * x[:, 1] * x[:, 0]) ** 2).rsqrt()
    assert (WindowGP(plan).fit(f(plan.points())).predict(x) - f(x)).square().mean().sqrt() < 0.01
