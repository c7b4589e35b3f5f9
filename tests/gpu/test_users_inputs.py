"""Functions, constants and arrays that live on another device than the work."""

import copy

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline

import llhd
from llhd.experiments import runner
from llhd.gp import Emulator
from llhd.pinn import MLP, Condition, Problem, SignedDistance, solve

pytestmark = [
    pytest.mark.usefixtures("small_budget"),
    pytest.mark.filterwarnings("ignore::llhd.pinn.TrainingWarning"),
]
TABLE = CubicSpline([0, 1, 2], [1, 2, 3])
T = torch.linspace(0.1, 0.9, 5, dtype=torch.float64)
SMALL = {"network": MLP(6, 1, sharpness=1), "n": 34, "steps": 14, "seed": 0}
DATA = {"t": [0.5, 1.0, 2.0], "y": [0.70, 0.50, 0.245]}


def line(device):
    """1 + t, by a product with a constant."""
    ones = torch.ones(2, dtype=torch.float64, device=device)
    return lambda t: torch.stack([t**0, t], 1) @ ones


def forced(source, **options):
    """With the source 1 + t, its solution is exp(−t) + t."""
    start = Condition({"t": 0}, lambda u, t: u.value - 1)
    residual = lambda u, t: u.d("t") + u.value - source(t)
    return Problem({"t": (0, 1)}, residual, [start], **options)


@pytest.mark.parametrize(
    "home, device", [("numpy", "cuda"), ("cpu", "cuda"), ("cuda", "cuda"), ("cuda", "cpu")]
)
def test_a_source_from_anywhere(card, home, device):
    source = (lambda t: torch.as_tensor(TABLE(t.numpy()))) if home == "numpy" else line(home)
    solution = solve(
        forced(source, exact=lambda t: (-t).exp() + source(t) - 1), device=device, **SMALL
    )
    assert solution(T).device.type == device and solution.error(T) < 1e-3
    torch.testing.assert_close(solution(T).cpu(), (-T).exp() + T, rtol=0, atol=1e-3)


@pytest.mark.parametrize("home, device", [("cpu", "cuda"), ("cuda", "cpu")])
def test_constants_that_are_differentiated_through(card, home, device):
    rising = line(home)
    problem = Problem(
        {"t": (0, 1)},
        lambda u, t: u.diff(rising(t) * u.value, "t"),
        output=lambda raw, t: 1 + (rising(t) - 1) * raw,
        domain=SignedDistance(("t",), lambda t: (rising(t) - 1.48).abs() - 0.47),
    )
    found = solve(problem, device=device, **SMALL)(T).cpu()
    torch.testing.assert_close(found, 1 / (1 + T), rtol=0, atol=1e-3)


def test_constants_on_two_devices_are_refused_by_the_terms_name(card):
    here, there = line("cpu"), line("cuda")
    inlet = Condition({"t": 0}, lambda u, t: u.value - here(t) + there(t), name="inlet")
    with pytest.raises(ValueError, match=r"inlet mixes .* devices; .* c\.to\(x\.device\)"):
        Problem({"t": (0, 1)}, lambda u, t: u.d("t"), [inlet])


class Solver(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("times", torch.tensor(DATA["t"], dtype=torch.float64))

    def forward(self, k):
        return (-k[:, None] * self.times).exp()


@pytest.mark.parametrize("home, device", [("cuda", None), ("cpu", "cuda")])
def test_a_simulator_that_has_only_buffers(card, home, device):
    options = {"noise": 0.02, "prior": {"k": (0.2, 1.5)}, "effort": 0.2, "draws": 500, "seed": 0}
    k = llhd.calibrate(Solver().to(home), {"y": DATA["y"]}, device=device, **options).samples["k"]
    assert k.is_cuda and float(k.mean()) == pytest.approx(0.703, abs=0.01)


class Foreign:
    """Like CuPy's arrays, it refuses NumPy and offers DLPack."""

    def __init__(self, values):
        self.tensor = torch.as_tensor(values, dtype=torch.float64).contiguous()
        self.tensor = self.tensor.cuda() if torch.cuda.is_available() else self.tensor
        self.__dlpack__ = self.tensor.__dlpack__
        self.__dlpack_device__ = self.tensor.__dlpack_device__

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")


@pytest.mark.gpu
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::llhd.warnings.CalibrationWarning")
def test_arrays_that_come_by_dlpack(budget):
    budget(refit_runs=0, particles=128)
    x = llhd.sample("lhd", 12, 2, seed=0)
    mixed = torch.stack([x[:, 0], (x[:, 1] > 0.5).double()], 1)

    def results(wrap):
        gp = Emulator(kernel="rbf").fit(wrap(x), wrap(x.sum(1).exp()), noise=wrap(x[:, 0] / 99))
        by_name = {"x1": wrap(x[:, 0]), "x2": wrap(x[:, 1])}
        kinds = Emulator({"a": (0, 1), "b": llhd.Choice([0, 1])}, "rbf")
        kinds.fit(wrap(mixed), {"y": wrap(mixed.sum(1))})
        simulate = lambda t, k: wrap((-k * t).exp())
        data = {name: wrap(column) for name, column in DATA.items()}
        options = {"prior": {"k": (0.2, 1.5)}, "draws": 1, "seed": 0}
        posterior = llhd.calibrate(simulate, data, noise=wrap([0.02] * 3), **options)
        mean = llhd.integrate(lambda x: wrap(x.sum(1)), 2, 64, seed=0).mean
        found = gp.predict(wrap(x)), gp.predict(by_name), gp.loo(wrap([1, 2])).errors
        return *found, kinds.predict(wrap(mixed)), posterior.samples["k"], mean

    torch.testing.assert_close(results(Foreign), results(np.asarray), rtol=0, atol=0)


@pytest.mark.parametrize("name", ["plain", "frozen"])
def test_host_queries_that_are_expanded_or_dual(models, name, card, budget):
    budget(chunk_entries=2**22)
    model, moved = models[name], copy.deepcopy(models[name]).to("cuda")
    x = torch.tensor([0.3, 0.6], dtype=torch.float64).expand(2 * 10**6 if card.is_real else 9, 2)
    torch.testing.assert_close(moved.predict(x)[-9:].cpu(), model.predict(x[:9]), rtol=0, atol=1e-5)
    with torch.autograd.forward_ad.dual_level():
        dual = torch.autograd.forward_ad.make_dual(x[:9].clone(), torch.ones(9, 2).double())
        found, expected = (
            torch.autograd.forward_ad.unpack_dual(own.predict(dual)).tangent.cpu()
            for own in (moved, model)
        )
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("pinned", [False, True])
def test_a_buffer_may_be_refilled_as_soon_as_predict_returns(models, pinned, real_card, budget):
    budget(chunk_entries=2**23)
    frozen, x = copy.deepcopy(models["frozen"]).to("cuda"), llhd.sample("iid", 3 * 10**6, 2, seed=1)
    expected = frozen.predict(x.cuda())
    buffer = x.pin_memory() if pinned else x.clone()
    with torch.cuda.stream(torch.cuda.Stream()):
        for _ in range(5):
            buffer.copy_(x)
            found = frozen.predict(buffer)
            buffer[-1000:] = 0.5
            torch.cuda.synchronize()
            assert found.equal(expected)


def test_the_jobs_of_a_sweep_take_the_cards_in_turn(monkeypatch):
    current = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(torch.cuda, "set_device", current.append)
    monkeypatch.setattr(runner, "as_device", torch.device)
    found = [runner.device_for(name, job) for job, name in enumerate(["auto", "cuda"] * 2)]
    assert found == ["cuda:0", "cuda:1", "cuda:2", "cuda:0"] == list(map(str, current))
    assert [runner.device_for(name, 2) for name in ("cuda:1", "cpu")] == ["cuda:1", "cpu"]
