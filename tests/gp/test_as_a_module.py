"""Both emulators behave as torch and pandas users expect."""

import copy
import io
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import kernels

import llhd
from llhd.gp import Emulator, WindowGP

pytestmark = [
    pytest.mark.usefixtures("small_budget"),
    pytest.mark.filterwarnings("ignore:.*runs failed", "ignore::DeprecationWarning"),
]
PLAN = llhd.repeated_design(400, 2, window=60, seed=0)
RUNS, X = PLAN.points(), llhd.sample("iid", 200, 2, seed=1)
MAKERS = {
    "windows": lambda: WindowGP(PLAN),
    "custom": lambda: WindowGP(PLAN, kernels.ScaleKernel(kernels.RQKernel(ard_num_dims=2))),
    "emulator": lambda: Emulator(2),
}


def smooth(x):
    return torch.sin(4 * x[:, 0]) + 3 * x[:, 1] ** 2


def ripple(x):
    return torch.sin(30 * x[:, 0]) * torch.cos(9 * x[:, 1])


def fit(gp, y):
    return gp.fit(PLAN, y) if isinstance(gp, Emulator) else gp.fit(y)


@pytest.mark.parametrize("kind", MAKERS)
def test_state_dict_round_trips(kind):
    make = MAKERS[kind]
    saved = fit(make(), torch.stack([smooth(RUNS), RUNS[:, 0] - 1], 1))
    torch.save(torch.nn.Sequential(saved).state_dict(), file := io.BytesIO())
    for other in (make(), fit(make(), ripple(RUNS))):
        torch.nn.Sequential(other).load_state_dict(torch.load(io.BytesIO(file.getvalue())))
        for again in (other, copy.deepcopy(other), pickle.loads(pickle.dumps(other))):
            torch.testing.assert_close(
                again.predict(X, True), saved.predict(X, True), rtol=0, atol=0
            )
        assert other.accuracy().rmse.equal(saved.accuracy().rmse)


def test_a_part_of_a_state_dict_is_refused():
    gp = WindowGP(PLAN).fit(smooth(RUNS))
    with pytest.raises(RuntimeError, match=r"use save\(\) and load\(\)"):
        gp.load_state_dict({k: v for k, v in gp.state_dict().items() if k.startswith("kernels")})


def test_fitting_again_really_fits(tmp_path):
    first = WindowGP(PLAN, kernels.RBFKernel(ard_num_dims=2)).fit(smooth(RUNS))
    first.save(tmp_path / "m")
    loaded = WindowGP.load(tmp_path / "m")
    for gp in (WindowGP(PLAN, first.kernels[0]), WindowGP(PLAN, loaded.kernels[0]), loaded, first):
        assert (gp.fit(ripple(RUNS)).predict(X) - ripple(X)).square().mean().sqrt() < 0.02


def test_what_the_user_froze_stays_frozen(tmp_path):
    kernel = kernels.RQKernel().initialize(alpha=3.0)
    kernel.raw_alpha.requires_grad_(False)
    WindowGP(PLAN, kernel).fit(smooth(RUNS)).save(tmp_path / "m")
    assert WindowGP.load(tmp_path / "m").fit(ripple(RUNS)).kernels[0].alpha.item() == pytest.approx(
        3
    )


@pytest.mark.parametrize(
    "kernel", ["rbf", "matern52", kernels.MaternKernel() + kernels.RBFKernel(), None]
)
def test_second_derivatives_at_the_runs(kernel):
    gp = fit(Emulator(2) if kernel is None else WindowGP(PLAN, kernel), smooth(RUNS))
    value = lambda x: gp.predict(x).sum()
    for point in RUNS[::40]:
        hessian = torch.autograd.functional.hessian(value, point)
        assert hessian[0, 0] == pytest.approx(-16 * math.sin(4 * point[0]), abs=0.5)
        if isinstance(kernel, str):  # GPyTorch's own distances have no forward mode
            torch.testing.assert_close(torch.func.hessian(value)(point), hessian, atol=0.01, rtol=0)


def test_tracing_is_refused_in_our_words():
    gp = WindowGP(PLAN).fit(smooth(RUNS))
    with pytest.raises(RuntimeError, match="cannot be traced"):
        torch.jit.trace(lambda x: gp.predict(x), X)


def test_outputs_keep_their_names_order_and_masks():
    y, gp = smooth(RUNS).numpy(), WindowGP(PLAN, "rbf")
    results = pd.DataFrame({"run": np.arange(len(y)) + 1, **PLAN.table(), "lift": y})
    shuffled = results.drop(5).sample(frac=1, random_state=0)
    expected = torch.from_numpy(y).index_fill(0, torch.tensor(5), math.nan)
    masked = np.ma.masked_equal(np.where(expected.isnan(), -999, y), -999)
    for given in (masked, shuffled, shuffled.set_index("run").lift):
        torch.testing.assert_close(gp.fit(given).y, expected, equal_nan=True)
    assert gp.names == ("lift",)
    assert gp.loo(y > 3).errors.equal(gp.loo(np.flatnonzero(y > 3)).errors)
    with pytest.raises(ValueError, match="index of y is out of order"):
        gp.fit(results.lift[::-1])
    with pytest.raises(ValueError, match="'x1' of y differs"):
        gp.fit(results.drop(columns="run")[::-1].reset_index(drop=True))


def test_stored_factors_keep_to_their_limit_over_all_outputs(budget):
    y = torch.stack([smooth(RUNS), ripple(RUNS), RUNS[:, 0]], 1)
    roomy = WindowGP(PLAN, "matern32").fit(y)
    budget(store_bytes=roomy.layer.cache.factor.nbytes // 2)
    lean = copy.deepcopy(roomy)
    lean.load_state_dict(roomy.state_dict())
    torch.testing.assert_close(lean.predict(X, True), roomy.predict(X, True))
    assert lean.layer.cache.factor is None
