"""The user's own network, optimiser, scheduler and callback."""

import copy
from functools import partial

import pytest
import torch
from torch.optim import lr_scheduler

from llhd import pinn
from llhd.pinn import MLP, Condition, Problem, Solution, solve, solve_ensemble

pytestmark = [
    pytest.mark.usefixtures("small_budget"),
    pytest.mark.filterwarnings("ignore::llhd.pinn.TrainingWarning"),
]
START = Condition({"t": 0}, lambda u, t: u.value - 1)
DECAY = Problem({"t": (0, 2)}, lambda u, t: u.d("t") + u.value, [START], exact=lambda t: (-t).exp())
T = torch.linspace(0.05, 1.95, 12, dtype=torch.float64)[:, None]
ADAMW = partial(torch.optim.AdamW, lr=0.02)
QUICK = {"n": 13, "seed": 0, "verdict": False}


class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("frequencies", torch.randn(1, 4))
        self.hidden, self.last = torch.nn.Linear(4, 6), torch.nn.Linear(6, 1)

    def forward(self, x):
        return self.last(self.hidden((x @ self.frequencies).sin()).tanh())


def test_its_steps_are_those_of_a_plain_torch_loop():
    net = Net().double()
    halving = partial(lr_scheduler.StepLR, step_size=2, gamma=0.5)
    square = Problem({"t": (0, 2)}, lambda u, t: u.d("t") + u.value**2 - t)
    found = solve(square, network=net, design=T, optimizer=ADAMW, scheduler=halving, steps=5)
    plain = copy.deepcopy(net)
    optimizer = ADAMW(plain.parameters())
    scheduler, t, scale = halving(optimizer), T.clone().requires_grad_(), None
    for _ in range(5):
        u = plain(t)
        loss = (torch.autograd.grad(u.sum(), t, create_graph=True)[0] + u**2 - t).square().mean()
        scale = scale or float(found.history["loss"][0] / loss.detach())
        optimizer.zero_grad()
        (scale * loss).backward()
        optimizer.step()
        scheduler.step()
    torch.testing.assert_close(found(T), plain(T)[:, 0].detach())


def test_a_function_gives_each_seed_its_own_start_and_buffers():
    state = torch.get_rng_state()
    options = {"network": Net, "optimizer": ADAMW, "steps": 3, "n": 13, "verdict": False}
    first, second = solve_ensemble(DECAY, [0, 1], **options)
    assert not first.network.frequencies.equal(second.network.frequencies)
    torch.testing.assert_close(solve(DECAY, seed=1, **options)(T), second(T))
    assert torch.get_rng_state().equal(state)
    assert first.estimated_error is None and first.converged is None


@pytest.mark.parametrize(
    "options",
    [
        {"network": Net, "scheduler": partial(lr_scheduler.MultiStepLR, milestones=[2, 5])},
        {"network": MLP(4, 1), "scheduler": partial(lr_scheduler.ReduceLROnPlateau, patience=0)},
        {"network": Net, "windows": 3},
    ],
)
def test_a_checkpoint_holds_the_optimizer_and_may_go_on_for_longer(options, tmp_path):
    train = partial(solve, DECAY, optimizer=ADAMW, **QUICK, **options)
    whole, path = train(steps=7), tmp_path / "c"
    if "windows" in options:
        train(steps=7, checkpoint=path, callback=lambda status: status.step == 10)
    else:
        train(steps=3, checkpoint=path)
    resumed = train(steps=7, checkpoint=path)
    assert resumed(T).equal(whole(T)) and resumed.history["loss"].equal(whole.history["loss"])
    with pytest.raises(pinn.OtherRunError, match="another optimizer"):
        train(steps=7, checkpoint=path, optimizer=partial(torch.optim.AdamW, lr=0.5))


def test_optimizers_in_turn_with_a_line_search_and_true_shapes():
    def mixed(parameters):
        assert [p.shape for p in parameters] == [(6, 1), (6,), (1, 6), (1,)]
        return [ADAMW(parameters[::2]), torch.optim.SGD(parameters[1::2], lr=0.01)]

    search = partial(torch.optim.LBFGS, line_search_fn="strong_wolfe")
    found = solve(DECAY, network=MLP(6, 1), optimizer=[(mixed, 5), (search, 4)], **QUICK)
    assert len(found.history["loss"]) == 9 and found.error() < 5e-3


def test_a_compiled_module_is_marched_judged_stored_and_trained_on(tmp_path):
    network = lambda: torch.compile(Net(), backend="eager")
    found = solve(DECAY, network=network, windows=2, steps=12, n=21, seed=0)
    assert found.windows == [(0, 1), (1, 2)] and found.converged
    assert found.error() / 5 < found.estimated_error < 1e-2
    found.save(tmp_path / "u")
    loaded = Solution.load(tmp_path / "u", DECAY, network=network())
    assert loaded(T).equal(found(T))
    further = solve(DECAY, start=loaded, steps=8, **QUICK)
    assert further.windows == found.windows and further.error() < found.error()


@pytest.mark.parametrize("options", [{"network": Net, "steps": 3}, {"tolerance": 0.01}])
def test_a_callback_gets_each_loss_and_the_values(options):
    seen = []

    def look(status):
        seen.append((status.losses, status.predict(T)))
        assert sum(status.losses.values()) == status.loss
        return status.step == 3

    found = solve(DECAY, n=13, seed=0, callback=look, **options)
    losses, values = seen[-1]
    assert losses == {name: found.history[name][-1] for name in list(found.history)[1:]}
    torch.testing.assert_close(values, found(T))


def test_mistakes_are_named_before_training():
    net = Net().double()
    for equation in (
        lambda u, t: u.d("t") - net(t[:, None] / 2)[:, 0],
        lambda u, t: u.d("t") - net.last.bias * u.value,
    ):
        with pytest.raises(ValueError, match="residual uses the weights of the module"):
            solve(Problem({"t": (0, 1)}, equation, [START]), network=net, steps=1)
    for options, cause in [
        ({"optimizer": ADAMW(net.parameters())}, "as a function of the parameters"),
        ({"optimizer": lambda _: ADAMW(net.parameters())}, "the parameters that your function"),
        ({"scheduler": lr_scheduler.ConstantLR}, "scheduler is a function of an optimizer"),
        ({"network": lambda: 3}, "must return a torch.nn.Module"),
        ({"windows": 2}, "finds its own windows"),
        ({"verdict": False}, "needs its verdict"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            solve(DECAY, n=13, **options)


def test_a_shape_is_sampled_evenly_inside_and_on_its_surface():
    box = {"x": (0, 2), "y": (0, 1)}
    plate = pinn.Box(box) - pinn.Ball({"x": 0.5, "y": 0.5}, 0.25)
    sampler = pinn.ShapeSampler(2000, box, plate)
    x = sampler(4)
    assert x.shape == (2000, 2) and (x - 0.5).norm(dim=1).min() >= 0.25 and x.equal(sampler(4))
    assert (x[:, 0] > 1).double().mean() == pytest.approx(1 / (2 - torch.pi / 16), abs=0.01)
    points, normals = pinn.ShapeSampler(500, box, plate, surface=True)(0)
    # By the divergence theorem, the mean of x·n over the surface is twice the area over its length.
    expected = 2 * (2 - torch.pi / 16) / (6 + torch.pi / 2)
    assert len(points) == 500 and (points * normals).sum(1).mean() == pytest.approx(expected, 0.02)
