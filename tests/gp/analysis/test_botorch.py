import math

import pytest
import torch

import llhd
from llhd.gp import Emulator
from llhd.gp.analysis import joint_posterior

botorch = pytest.importorskip("botorch")
SPACE = [(-5, 10), (0, 15)]


@pytest.fixture(autouse=True)
def one_fit(budget):
    budget(refit_runs=0)


def branin(x):
    """Negated. Its greatest value is −0.397887."""
    a, b = x.unbind(1)
    valley = b - 5.1 * a**2 / (4 * math.pi**2) + 5 * a / math.pi - 6
    return -(valley**2) - 10 * (1 - 1 / (8 * math.pi)) * a.cos() - 10


def fitted(f, runs=20, **options):
    plan = llhd.auto_design(runs, SPACE, seed=0)
    return Emulator(SPACE, **options).fit(plan, f(plan.points()))


@pytest.mark.filterwarnings("ignore:Optimization failed")
@pytest.mark.parametrize("q, rounds", [(1, 12), (3, 5)])
@pytest.mark.slow
def test_expected_improvement_finds_the_optimum(q, rounds):
    acquisition = botorch.acquisition
    kind = acquisition.LogExpectedImprovement if q == 1 else acquisition.qLogExpectedImprovement
    gp = fitted(branin)
    model, first = gp.to_botorch(), gp.y.max()
    with botorch.utils.sampling.manual_seed(0):
        for _ in range(rounds):
            options = {"num_restarts": 3, "raw_samples": 128, "options": {"maxiter": 20}}
            x, _ = botorch.optim.optimize_acqf(kind(model, gp.y.max()), model.bounds, q, **options)
            gp.add(x, branin(x))
    assert first < -0.7 and gp.y.max() > -0.42


@pytest.mark.parametrize("windowed", [False, True])
def test_the_posterior_is_that_of_a_dense_gp(windowed, monkeypatch, budget):
    if windowed:
        budget(exact_std_runs=10)
        monkeypatch.setattr(joint_posterior, "NEAREST", 20)
    gp = fitted(lambda x: branin(x) + 50, kernel="matern52", nugget=1e-6)
    x, covariance = llhd.sample("iid", 6, SPACE, seed=0), gp.layer.covariance
    whole = covariance.matrix(gp.encoding(torch.cat([x, gp.plan.points()])) - 0.5)[0]
    known = torch.linalg.solve(whole[6:, 6:] + 1e-6 * torch.eye(20), whole[6:, :6])
    dense = whole[:6, :6] - whole[:6, 6:] @ known
    mean, std = gp.predict(x, True, noise=False)
    found = gp.to_botorch().posterior(x.view(2, 3, 2))
    torch.testing.assert_close(found.mean.flatten(), mean)
    expected = dense[3:, 3:] * (std[0] ** 2 / dense[0, 0])
    torch.testing.assert_close(found.distribution.covariance_matrix[1], expected, rtol=1e-4, atol=0)


def test_several_outputs_noise_and_bad_spaces():
    gp = fitted(lambda x: torch.stack([branin(x), x.sum(1).sin()], 1), nugget=1e-2)
    x, model = llhd.sample("iid", 4, SPACE, seed=0), gp.to_botorch()
    noisy = model.posterior(x, observation_noise=True)
    torch.testing.assert_close(noisy.variance.sqrt(), gp.predict(x, True)[1])
    assert model.posterior(x, [1]).mean.equal(noisy.mean[:, 1:])
    assert noisy.rsample(torch.Size([5])).shape == (5, 4, 2)
    text = Emulator({"c": ["a", "b"]}).fit({"c": ["a", "b"] * 5}, torch.arange(10))
    with pytest.raises(ValueError, match="categories of 'c'"):
        text.to_botorch()


def test_a_posterior_transform_is_given_the_points():
    from botorch.acquisition.objective import PosteriorTransform

    class Cost(PosteriorTransform):
        def evaluate(self, Y, X=None):
            return Y

        def forward(self, posterior, X=None):
            return posterior.mean[..., 0] - X.sum(-1)

    x = llhd.sample("lhd", 20, 2, seed=0)
    model = llhd.gp.Emulator(2, "rbf").fit(x, x.sum(1)).to_botorch()
    assert model.posterior(x[:3], posterior_transform=Cost()).abs().max() < 1e-4


def test_a_fantasy_is_the_model_that_has_seen_the_draw(small_budget):
    from botorch.acquisition import qKnowledgeGradient
    from botorch.sampling import SobolQMCNormalSampler

    x, more = llhd.sample("lhd", 14, 2, seed=0), llhd.sample("iid", 5, 2, seed=1)
    gp = Emulator(2, "matern52", nugget=1e-8).fit(x, (6 * x).sin().sum(1))
    model = gp.to_botorch()
    fantasy = model.fantasize(more[:2], SobolQMCNormalSampler(torch.Size([3]), seed=0))
    found = fantasy.posterior(more[2:])
    assert fantasy.batch_shape == (3,) and found.mean.shape == (3, 3, 1)
    joint = model.posterior(more).distribution
    matrix = joint.covariance_matrix
    gain = matrix[2:, :2] @ matrix[:2, :2].inverse()
    expected = joint.mean[2:] + (fantasy.y[..., 0] - joint.mean[:2]) @ gain.T
    torch.testing.assert_close(found.mean[..., 0], expected, rtol=0, atol=1e-4)
    left = (matrix[2:, 2:] - gain @ matrix[:2, 2:]).diagonal()
    torch.testing.assert_close(found.variance[0, :, 0], left, rtol=1e-3, atol=0)

    points = more.repeat(2, 1, 1).requires_grad_()
    qKnowledgeGradient(model, num_fantasies=4)(points).sum().backward()
    assert points.grad.isfinite().all() and points.grad[:, 0].any()


def test_the_bounds_follow_add(small_budget):
    x = llhd.sample("lhd", 12, 1, seed=0)
    gp = Emulator(kernel="rbf").fit(x, x[:, 0] ** 2)
    model = gp.to_botorch()
    for beyond in (1.05, 3.0):
        gp.add([[beyond]], [beyond**2])
        assert model.bounds[1, 0] == beyond
