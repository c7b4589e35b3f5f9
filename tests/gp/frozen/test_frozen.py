"""A frozen model against the simulator, and against the model that it came from."""

import copy
import json
import math
import pickle
import warnings
from functools import cache, partial

import gpytorch
import numpy as np
import pytest
import torch
from scipy import stats
from torch.func import jacfwd, jacrev, vmap

import llhd
from llhd._device.budget import overriding
from llhd._ops.window_sum import operation as window_sum
from llhd._storage.archive import read_archive, write_archive
from llhd.gp import Emulator, FrozenEmulator, NotFittedError, WindowGP
from llhd.gp.frozen import model as frozen_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MIXED = {
    "a": llhd.Log(0.1, 10),
    "n": llhd.Integer(1, 6),
    "g": stats.norm(1, 2),
    "h": stats.t(2),
    "size": llhd.Choice([2, 5, 9]),
    "kind": ["steel", "oak"],
}


def peak(x):
    return 1 / (0.05 + (x - 0.4).square().sum(1)) + torch.sin(5 * x[:, 0] * x[:, -1])


def mixed(table):
    a, n, g, h, size = (torch.as_tensor(table[name]).double() for name in list(MIXED)[:5])
    oak = torch.as_tensor(table["kind"] == "oak")
    return torch.sin(a.log() * n / 3) + g * oak / 2 + torch.atan(h) * size / 9


def series(x):
    return torch.exp(torch.cos(x[:, :1] * torch.linspace(1, 9, 70) + x[:, 1:].sum(1, True)))


def iid(count, space, seed):
    return llhd.sample("iid", count, space, seed=seed)


def gather(*outputs):
    return lambda x: torch.stack([f(x) for f in outputs], 1)


@cache
def case(name):
    """The model, the frozen one, queries and the simulator's values at them."""
    x, f = iid(4000, 3, 1), peak
    if name == "cells":
        plan = llhd.auto_design(700, 3, seed=0)
        gp = Emulator(3, "matern52").fit(plan, f(plan.points()))
    elif name == "smooth":
        f, plan = lambda x: torch.sin(2 * x.prod(1) + x[:, 0]), llhd.auto_design(400, 3, seed=0)
        gp = Emulator(3, "rbf").fit(plan, f(plan.points()))
    elif name == "outputs":
        x = iid(30_000, 3, 1)  # a few points have most of the kinked output's error
        f = gather(lambda x: peak(x / 2).exp(), lambda x: 1e-9 * (x[:, 0] - x[:, 1]).abs(), peak)
        runs = iid(320, 3, 0)
        gp = Emulator(3, "imq").fit(runs, f(runs))
    elif name == "series":
        x = iid(30_000, 3, 1)  # a few points in the corners have most of its error
        f, plan = series, llhd.auto_design(320, 3, seed=0)
        gp = Emulator(3, "rbf").fit(plan, f(plan.points()))
    elif name == "mixed":
        f, plan = mixed, llhd.auto_design(320, MIXED, seed=0)
        x = plan.space.table(iid(4000, 6, 1))
        gp = Emulator(MIXED, "imq").fit(plan, f(plan.table()))
    elif name == "tied":
        tie = lambda x: torch.cat([x[:, :2], x[:, :2].prod(1, True)], 1)
        x, runs = tie(x), tie(iid(320, 3, 0))
        gp = Emulator(3, "imq").fit(runs, f(runs))
    elif name == "two levels":
        runs = iid(1500, 3, 0)
        with overriding(exact_runs=500, centres=256):
            gp = Emulator(3, "matern52").fit(runs, f(runs))
    elif name == "windows":
        plan = llhd.repeated_design(1500, 3, window=100, seed=0)
        gp = WindowGP(plan).fit(f(plan.points()))
    elif name == "quantiles":
        space = [stats.norm(0.5, 0.2), stats.lognorm(0.4, scale=0.4), (0, 1)]
        x, plan = iid(4000, space, 1), llhd.lattice_design(400, space, seed=0)
        gp = WindowGP(plan, "matern52").fit(f(plan.points()))
    elif name == "own kernel":
        plan = llhd.repeated_design(400, 3, window=80, seed=0)
        gp = WindowGP(plan, gpytorch.kernels.RQKernel()).fit(f(plan.points()))
    return gp, gp.freeze(), x, f(x)


CASES = ["cells", "smooth", "outputs", "series", "mixed", "tied", "two levels", "windows"]
CASES += ["quantiles", "own kernel"]


def rmse(found, true):
    return (found - true).square().mean(0).sqrt()


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "series")) for n in CASES]
)
def test_its_error_and_intervals_against_the_simulator(name, tmp_path):
    gp, frozen, x, true = case(name)
    (mean, std), (own, own_std) = frozen.predict(x, True), gp.predict(x, True)
    assert mean.shape == std.shape == own.shape and mean.dtype == torch.float64
    assert (rmse(mean, true) <= 1.1 * rmse(own, true)).all()
    held = lambda mean, std: ((mean - true).abs() <= 1.96 * std).double().mean()
    assert held(mean, std) > min(0.92, held(own, own_std) - 0.01)
    # Where a few points have most of the error, the gap exceeds the model's typical std.
    gap = std.new_tensor(frozen.report.gap)
    assert (std / own_std.hypot(gap)).median() < 3
    assert all(np.less_equal(frozen.report.gap, frozen.report.allowed))

    frozen.save(tmp_path / "f")
    twins = FrozenEmulator.load(tmp_path / "f"), pickle.loads(pickle.dumps(frozen))
    for twin in (*twins, copy.deepcopy(frozen).float()):
        assert twin.report == frozen.report and twin.predict(x, True)[1].equal(std)
        assert twin(x).equal(mean)


def test_it_is_short_and_takes_float32_only_where_that_is_free():
    cells, smooth = (case(name)[1].report for name in ("cells", "smooth"))
    runs = iid(320, 3, 0)
    rough = Emulator(3, "matern12").fit(runs, runs.sum(1).sub(1.5).abs()).freeze().report
    assert rough.precision == ("float32",) and smooth.precision == ("float64",)
    assert cells.centres[0] < 700 / 3 and cells.cells[0] > 1


def test_a_tighter_tolerance_stays_closer_and_a_seed_fixes_the_result():
    gp, frozen, x, true = case("cells")
    tight = gp.freeze(1e-3)
    assert rmse(tight(x), gp.predict(x)) < math.sqrt(2e-3) * rmse(gp.predict(x), true)
    assert gp.freeze()(x).equal(frozen(x))


def test_a_stated_error_is_kept_and_the_report_foresees_its_gain():
    gp, frozen, x, _ = case("cells")
    error, centres = frozen.report.looser[0][0]
    loose = gp.freeze(error={"y": error})
    assert rmse(loose(x), gp.predict(x)) < error
    assert loose.report.centres[0] < min(1.6 * centres, frozen.report.centres[0])
    for bad, message in [([1, 2], "2 numbers; give 1"), ({"z": 1}, "choose from y"), (0, "error")]:
        with pytest.raises(ValueError, match=message):
            gp.freeze(error=bad)


def test_noise_is_no_excuse_for_error():
    runs, x = iid(600, 2, 0), iid(4000, 2, 1)
    f = lambda x: torch.exp(2 * torch.sin(3 * x[:, 0] * x[:, 1]))
    noise = lambda n, seed: 0.2 * torch.from_numpy(np.random.default_rng(seed).normal(size=n))
    gp = Emulator(2).fit(runs, f(runs) * noise(600, 0).exp())
    frozen, true = gp.freeze(), f(x) * math.exp(0.02)
    (mean, std), (own, own_std) = (m.predict(x, True, noise=False) for m in (frozen, gp))
    assert rmse(mean, true) < 1.1 * rmse(own, true) and 0.8 < (std / own_std).median() < 1.4
    mean, std = frozen.predict(x, True)
    assert 0.92 < ((f(x) * noise(4000, 1).exp() - mean).abs() < 1.96 * std).double().mean() < 0.99


@pytest.mark.parametrize("name", ["cells", "smooth", "windows"])
@pytest.mark.parametrize("beyond", [0.01, 0.05, 0.3, 1e9])
def test_beyond_the_bounds_it_warns_and_widens(name, beyond):
    _, frozen, x, _ = case(name)
    f = (lambda x: torch.sin(2 * x.prod(1) + x[:, 0])) if name == "smooth" else peak
    x = x[:500].index_fill(1, torch.tensor([1]), 1 + beyond)
    with pytest.warns(UserWarning, match="500 of 500 queries lie outside"):
        mean, std = frozen.predict(x, True)
    assert mean.isfinite().all() and std.isfinite().all()
    if beyond < 1:
        assert ((mean - f(x)).abs() < 1.96 * std).double().mean() > 0.85


@pytest.mark.parametrize("name", ["smooth", "series", "two levels"])
def test_gradients_are_those_of_its_values_and_near_the_models(name):
    gp, frozen, x, _ = case(name)
    x = x[:200].clone().requires_grad_()
    derivative = lambda values: torch.autograd.grad(values.sum(), x)[0]
    found, expected = derivative(frozen(x)), derivative(gp.predict(x))
    assert (found - expected).norm() < 0.05 * expected.norm()
    assert derivative(frozen(x, True)[1]).isfinite().all()
    torch.testing.assert_close(frozen(x), frozen(x.detach()), rtol=1e-3, atol=1e-4)
    if name == "smooth":
        assert torch.autograd.gradcheck(
            frozen, x[:3].detach().requires_grad_(), eps=1e-4, atol=1e-4
        )
        torch.testing.assert_close(torch.func.vmap(lambda p: frozen(p[None])[0])(x), frozen(x))


@pytest.mark.parametrize("name, which", [("smooth", 0), ("smooth", 1), ("outputs", 1)])
def test_batches_and_torchs_transforms(name, which):
    predict, x = case(name)[which].predict, case(name)[2][:6]
    close = partial(torch.testing.assert_close, rtol=1e-3, atol=1e-4)
    values = predict(x)
    close(predict(x.view(2, 3, 3)).flatten(0, 1), values)
    close(vmap(predict)(x)[:, 0], values)
    forward = torch.stack([jacfwd(predict)(row) for row in x])
    close(vmap(jacrev(predict))(x), forward)
    close(torch.autograd.functional.jacobian(predict, x[0], vectorize=True), forward[0])
    total = lambda row: predict(row).sum()
    close(torch.autograd.functional.hessian(total, x[0]), jacfwd(jacfwd(total))(x[0]))
    with pytest.raises(ValueError, match="shape"):
        vmap(predict)(x[:, :2])


def test_a_compiled_model_checks_shapes():
    _, frozen, x, _ = case("smooth")
    compiled = torch.compile(frozen, backend="eager")
    torch.testing.assert_close(compiled(x[:4]), frozen(x[:4]))
    with pytest.raises(ValueError, match="shape"):
        compiled(x[:4, :1])


@pytest.mark.parametrize("which, std", [(0, False), (0, True), (1, True)])
def test_a_gradient_keeps_no_kernel_row(which, std, monkeypatch):
    model, x = case("two levels")[which], case("two levels")[2].clone().requires_grad_()
    total = lambda x: model.predict(x, True)[1].sum() if std else model.predict(x).sum()
    expected = torch.func.jacfwd(total)(x.detach()[-3:])
    monkeypatch.setattr(window_sum, "WINDOW_SUM", window_sum.WINDOW_SUM._replace(small_job=0))
    kept = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: kept.append(t.nbytes) or t, lambda t: t
    ):
        value = total(x)
    assert sum(kept) < 1000 * len(x)
    found = torch.autograd.grad(value, x)[0][-3:]
    assert (found - expected).norm() < 1e-3 * expected.norm()


def test_the_interval_of_a_negative_output_has_its_low_end_first():
    runs = iid(30, 2, 0)
    gp = Emulator(2, "matern52").fit(runs, -(5 * runs.sum(1) + runs.prod(1).mul(9).sin()).exp())
    assert gp.powers != (1,)
    for model in (gp, gp.freeze()):
        low, high = model.interval(iid(9, 2, 1))
        assert (low < high).all()


def as_numbers(x):
    if isinstance(x, torch.Tensor):
        return x
    columns = x | {"kind": x["kind"] == "oak"}
    return torch.stack([torch.as_tensor(column).double() for column in columns.values()], 1)


def assert_alike(found, frozen, x):
    """To well within what the tolerance allows, since float32 rounds otherwise in each runtime."""
    mean, std = frozen.predict(x, True)
    gap = rmse(torch.as_tensor(found[0]), mean)
    assert (gap < 0.7 * torch.tensor(frozen.report.allowed)).all()
    assert ((torch.as_tensor(found[1]) / std - 1).abs()).quantile(0.99) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cells", "mixed"])
def test_export_and_trace_serve_any_number_of_rows(name, tmp_path):
    _, frozen, x, _ = case(name)
    points = as_numbers(x)
    rows = {0: torch.export.Dim("q")}
    exported = torch.export.export(frozen, (points[:5], True), dynamic_shapes=(rows, None))
    torch.export.save(exported, tmp_path / "f.pt2")
    assert "llhd" not in " ".join(str(node.target) for node in exported.graph.nodes)
    assert_alike(torch.export.load(tmp_path / "f.pt2").module()(points, True), frozen, x)
    torch.jit.trace(frozen, points[:5]).save(tmp_path / "f.pt")
    traced = torch.jit.load(tmp_path / "f.pt")(points)
    assert_alike((traced, frozen(x, True)[1]), frozen, x)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["smooth", "series", "mixed", "tied", "two levels"])
def test_onnx_runtime_gives_the_same(name, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    _, frozen, x, _ = case(name)
    frozen.to_onnx(tmp_path / "f.onnx")
    session = runtime.InferenceSession(tmp_path / "f.onnx", providers=["CPUExecutionProvider"])
    points = as_numbers(x).numpy()
    assert_alike(session.run(["mean", "std"], {"x": points}), frozen, x)
    assert len(session.run(None, {"x": points[:1]})[0]) == 1
    if name == "mixed":
        labels = session.get_modelmeta().custom_metadata_map
        assert json.loads(labels["inputs"]) == list(MIXED)
        assert json.loads(labels["categories"]) == {"size": [2, 5, 9], "kind": ["steel", "oak"]}
        points[[0, 1, 2, 3], [2, 4, 5, 0]] = math.nan, 3, 2, -1
        for result in session.run(None, {"x": points}):
            assert np.isnan(result[:4]).all() and np.isfinite(result[4:]).all()


def test_bad_input_is_named():
    gp, frozen, x, _ = case("mixed")
    for change, message in [({"a": -x["a"]}, "positive"), ({"g": x["g"] * np.nan}, "NaN")]:
        with pytest.raises(ValueError, match=message):
            frozen.predict(x | change)
    frozen = case("cells")[1]
    for bad, message in [(torch.ones(4, 2), "shape"), (torch.full((2, 3), math.inf), "infinity")]:
        with pytest.raises(ValueError, match=message):
            frozen.predict(bad)
    with pytest.raises(ValueError, match="tolerance"):
        gp.freeze(0)
    with pytest.raises(NotFittedError):
        Emulator(2).freeze()
    assert frozen.predict(torch.empty(0, 3), True)[1].shape == (0,)
    assert frozen([0.1, 0.2, 0.3]).shape == (1,)


def test_a_constant_a_fixed_input_and_very_few_runs():
    x = iid(12, 2, 0) * torch.tensor([1, 0])
    gp = Emulator([(0, 1), (0, 0)]).fit(x, torch.stack([x[:, 0] * 0 + 7, x[:, 0].sin()], 1))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        mean, std = gp.freeze().predict([[0.5, 0]], True)
    assert mean[0, 0] == 7 and std[0, 0] == 0 and abs(mean[0, 1] - math.sin(0.5)) < 1e-5


def test_a_state_dict_replaces_the_cells():
    frozen, (_, other, x, _) = copy.deepcopy(case("cells")[1]), case("smooth")
    frozen.load_state_dict(other.state_dict())
    assert frozen(x).equal(other(x)) and frozen.report == other.report
    with pytest.raises(RuntimeError, match="not the state_dict of a frozen"):
        frozen.load_state_dict(case("cells")[0].state_dict())


@pytest.mark.parametrize("key", ["blocks", "branches", "axis", "origin"])
def test_a_file_cannot_lead_the_kernels_astray(key, tmp_path):
    case("cells")[1].save(tmp_path / "f")
    kind = frozen_model.FORMAT, frozen_model.VERSION
    header, arrays = read_archive(tmp_path / "f", *kind)
    old = arrays[f"group0.0.{key}"]
    arrays[f"group0.0.{key}"] = old[:, :1] if key == "origin" else old + 10**6
    write_archive(tmp_path / "f", *kind, header, arrays)
    with pytest.raises(ValueError, match="damaged"):
        FrozenEmulator.load(tmp_path / "f")
