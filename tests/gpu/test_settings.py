"""Neither autocast nor TF32 changes a result, and each is as it was afterwards."""

import contextlib
import copy

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import llhd
from llhd.pinn import MLP, Adam, burgers, solve

DEVICES = ["cpu", *([pytest.param("cuda", marks=pytest.mark.gpu)] * torch.cuda.is_available())]
pytestmark = [
    pytest.mark.usefixtures("small_budget"),
    pytest.mark.filterwarnings("ignore::llhd.pinn.TrainingWarning"),
]


class Tf32(TorchDispatchMode):
    """Few CPUs have lower precisions, so this rounds the factors of a product as TF32 does."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        is_product = operator.overloadpacket.__name__ in ("mm", "bmm", "addmm", "mv", "baddbmm")
        if is_product and torch.backends.cuda.matmul.fp32_precision == "tf32":
            args = [a.half().float() if a.dtype == torch.float32 else a for a in args]
        return operator(*args, **(kwargs or {}))


@contextlib.contextmanager
def lowered(device, how):
    matmul = torch.backends.cuda.matmul
    before = matmul.fp32_precision
    if how == "autocast":
        with torch.autocast(device, torch.bfloat16):
            yield
            assert torch.is_autocast_enabled(device)
        return
    if how == "tf32":
        torch.set_float32_matmul_precision("high")
    else:
        matmul.fp32_precision = "tf32"
    try:
        with Tf32():
            yield
        assert matmul.fp32_precision == "tf32"
        assert how != "tf32" or torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
        matmul.fp32_precision = before


@pytest.fixture(params=["autocast", "tf32", "tf32 of one back end"])
def how(request):
    return request.param


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("name", ["plain", "frozen", "frozen series"])
def test_predictions_and_their_gradients(models, name, how, device):
    model, x = copy.deepcopy(models[name]).to(device), llhd.sample("iid", 50, 2, device=device)

    def results():
        tracked = x.clone().requires_grad_()
        mean = model.predict(tracked)
        return *model.predict(x, True), mean, torch.autograd.grad(mean.sum(), tracked)[0]

    expected = results()
    with lowered(device, how):
        found = results()
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.parametrize("device", DEVICES)
def test_training_and_evaluating_in_float32(how, device):
    def results():
        options = {"network": MLP(4, 2), "n": 34, "dtype": torch.float32, "seed": 0}
        solution = solve(burgers(), optimizer=Adam(2), device=device, **options)
        return solution([[0.1, 0.2]]), solution.evaluate(lambda u, x, t: u.d("x"), [[0.1, 0.2]])

    expected = results()
    with lowered(device, how):
        found = results()
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_a_simulator_in_float32(how):
    mix = torch.tensor([[0.3], [0.7]])
    simulate = lambda x: (x.float() @ mix)[:, 0]

    def results():
        options = {"noise": 0.1, "prior": [(0, 1)] * 2, "effort": 0.06, "draws": 1, "seed": 0}
        with pytest.warns(llhd.warnings.CalibrationWarning):
            posterior = llhd.calibrate(simulate, {"y": 0.5}, **options)
        return posterior.samples["x1"], llhd.integrate(simulate, 2, 64, seed=0).mean

    expected = results()
    with lowered("cpu", how):
        found = results()
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
