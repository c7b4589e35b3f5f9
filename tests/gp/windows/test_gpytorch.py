"""``WindowGP`` against GPyTorch's own batch ``ExactGP``, and in a plain training loop."""

import copy
import math
import pickle

import gpytorch
import pytest
import torch
from gpytorch import kernels

import llhd
from llhd.gp import WindowGP

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PLAN = llhd.repeated_design(120, {"a": (0, 2), "b": (-1, 1)}, window=24, seed=0)
X = llhd.sample("iid", 12, PLAN.space, seed=1)


def f(x):
    return torch.stack([(3 * x[:, 0] ** 2).sin() + x[:, 1], 40 + 9 * (x.prod(1)).exp()], 1)


class Deep(kernels.Kernel):
    """It starts out as stationary."""

    def __init__(self):
        super().__init__()
        self.base, self.bend = kernels.RBFKernel(ard_num_dims=2), torch.nn.Linear(2, 2)
        for parameter in self.bend.parameters():
            torch.nn.init.zeros_(parameter)

    def forward(self, x1, x2, **options):
        return self.base.forward(*(x + self.bend(x**2) for x in (x1, x2)), **options)


def batch_kernel():
    kernel = kernels.MaternKernel(ard_num_dims=2, batch_shape=torch.Size([2]))
    kernel.lengthscale = torch.tensor([[[0.3, 0.9]], [[0.6, 0.5]]])
    return kernels.ScaleKernel(kernel, batch_shape=torch.Size([2]))


def fitted(case, nugget=1e-4):
    y = f(PLAN.points())
    if case == "failed runs":
        y[::11] = math.nan
    kernel = {"deep": Deep, "batch": batch_kernel}.get(case, kernels.RBFKernel)()
    gp = WindowGP(PLAN, kernel, nugget=nugget)
    gp.fit(y if case == "batch" else y[:, 0], optimize=False)
    if case == "deep":
        gp.train().kernels[0].bend.weight.data += 0.4
    return gp


@pytest.mark.parametrize("case", ["plain", "batch", "deep", "failed runs"])
def test_predictions_and_the_joint_law_are_gpytorchs(case):
    gp = fitted(case)
    mean, std = (part.view(len(X), -1).T for part in gp.predict(X, True, noise=False))
    theirs = gp.to_gpytorch(X)(X[:, None])
    torch.testing.assert_close(theirs.mean.view_as(mean), mean)
    torch.testing.assert_close(theirs.stddev.view_as(std), std, rtol=1e-5, atol=0)

    near = X[:1] + 0.003 * X[:3]
    law, theirs = gp.posterior(near, noise=False), gp.to_gpytorch(near[:1])(near)
    assert isinstance(law, gpytorch.distributions.MultivariateNormal)
    expected = torch.block_diag(*theirs.covariance_matrix.view(-1, 3, 3))
    torch.testing.assert_close(law.covariance_matrix, expected, rtol=1e-4, atol=0)
    torch.testing.assert_close(gp.posterior(X).stddev, gp.predict(X, True)[1])


@pytest.mark.parametrize("case", ["plain", "batch", "deep"])
def test_the_likelihood_is_gpytorchs(case):
    gp = fitted(case)
    model = gp.to_gpytorch().train()
    by_run = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    expected = by_run(model(*model.train_inputs), model.train_targets).sum() * PLAN.window
    assert gp.log_marginal_likelihood().item() == pytest.approx(expected.item(), rel=1e-8)


@pytest.mark.parametrize("case", ["deep", "failed runs"])
def test_its_gradient_matches_finite_differences(case):
    gp = fitted(case, nugget=None).train()
    gp.noise_model.log_nugget.data.fill_(-6.0)
    gp.log_marginal_likelihood(X).backward()
    for parameter in (*gp.kernels.parameters(), gp.noise_model.log_nugget):
        values = []
        for step in (1e-5, -2e-5):
            parameter.data += step
            values.append(gp.log_marginal_likelihood(X).item())
        parameter.data += 1e-5
        slope = (values[0] - values[1]) / 2e-5
        assert parameter.grad.sum().item() == pytest.approx(slope, rel=1e-4, abs=1e-4)


def test_a_plain_loop_trains_a_deep_kernel_and_predictions_follow(tmp_path):
    gp = WindowGP(PLAN, Deep(), nugget=1e-6).fit(f(PLAN.points())[:, 0], optimize=False)
    error = lambda model: (model.predict(X) - f(X)[:, 0]).norm()
    before, optimizer = error(gp), torch.optim.Adam(gp.parameters(), lr=0.15)
    for _ in range(20):
        optimizer.zero_grad()
        (-gp.log_marginal_likelihood()).backward()
        optimizer.step()
    assert error(gp) < before / 3
    gp.save(tmp_path / "deep.llhd")
    other = WindowGP(PLAN, Deep())
    other.load_state_dict(gp.state_dict())
    loaded = WindowGP.load(tmp_path / "deep.llhd", kernel=Deep())
    for model in (loaded, other, copy.deepcopy(gp)):
        torch.testing.assert_close(model.predict(X, True), gp.predict(X, True))
    assert not any(p.requires_grad for p in gp.eval().kernels.parameters())


def test_a_batch_shaped_kernel_gives_each_output_its_own():
    gp = pickle.loads(pickle.dumps(fitted("batch")))
    scales = torch.cat([kernel.base_kernel.lengthscale for kernel in gp.kernels])
    torch.testing.assert_close(scales.float(), torch.tensor([[0.3, 0.9], [0.6, 0.5]]))
    with pytest.raises(ValueError, match=r"batch shape is \(2,\), and there are 1 outputs"):
        gp.fit(f(PLAN.points())[:, 0])


@pytest.mark.parametrize("plan", [PLAN, llhd.auto_design(30, PLAN.space, seed=0)])
def test_fit_itself_trains_a_deep_kernel(plan):
    y = f(plan.points())[:, 0]
    plain, deep = (WindowGP(plan, kernel).fit(y) for kernel in (Deep().base, Deep()))
    assert (deep.predict(X) - f(X)[:, 0]).norm() < (plain.predict(X) - f(X)[:, 0]).norm()
