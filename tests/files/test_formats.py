"""Files of every released format version must open for ever. Never regenerate their samples."""

import gzip
import io
import json
import pickle
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import llhd
from llhd._device.budget import budget_for
from llhd.cli import main
from llhd.gp import Emulator, FrozenEmulator, WindowGP
from llhd.gp.base import fitted_state
from llhd.pinn import (
    LBFGS,
    MLP,
    Adam,
    Condition,
    GaussNewton,
    Mean,
    Problem,
    Solution,
    TrainingWarning,
    burgers,
    solve,
)

X = [[0.25, 0.5], [0.9, 0.1]]


@pytest.fixture
def expected(data):
    return json.loads((data / "v1" / "expected.json").read_text())


@pytest.mark.parametrize("kind", ["lattice", "sliced", "repeated"])
def test_plans_of_version_1(data, expected, kind):
    table = llhd.load_plan(data / "v1" / f"{kind}.json").table()
    for name, values in expected[kind].items():
        assert table[name].tolist() == (values if name == "d" else pytest.approx(values, rel=1e-12))


def test_a_model_of_version_1(data, expected):
    found = WindowGP.load(data / "v1" / "model.llhd").predict(X, True)
    np.testing.assert_allclose(np.array(found), expected["model"], rtol=1e-6)


def test_a_solution_of_version_1(data, expected):
    np.testing.assert_allclose(
        Solution.load(data / "v1" / "solution.llhd")(X), expected["solution"]
    )


def test_a_checkpoint_of_version_1(data, expected, tmp_path):
    path = shutil.copy(data / "v1" / "checkpoint.llhd", tmp_path)
    resumed = solve(burgers(), network=MLP(4, 1), n=34, steps=6, seed=0, checkpoint=path)
    np.testing.assert_allclose(resumed(X), expected["solution"], rtol=1e-6)


@pytest.fixture
def expected_2(data):
    return json.loads((data / "v2" / "expected.json").read_text())


@pytest.mark.parametrize("form", ["latin", "loose", "checked"])
def test_plans_of_version_2(data, expected_2, form):
    points = llhd.load_plan(data / "v2" / f"{form}.json").points()
    np.testing.assert_allclose(points[[0, 7, -1]], expected_2[form], rtol=1e-12)


@pytest.mark.parametrize("name", ["windows", "exact", "scattered", "repeated", "series"])
@pytest.mark.parametrize("kind", [WindowGP, Emulator])
def test_models_of_version_2(data, expected_2, name, kind):
    model = kind.load(data / "v2" / f"{name}.llhd")
    np.testing.assert_allclose(np.array(model.predict(X, True)), expected_2[name], rtol=1e-5)


def test_a_marched_solution_and_checkpoint_of_version_2(data, expected_2, tmp_path):
    path = shutil.copy(data / "v2" / "checkpoint.llhd", tmp_path)
    options = {"network": MLP(8, 1, sharpness=1), "n": 55, "steps": 30, "seed": 0}
    loaded = Solution.load(data / "v2" / "solution.llhd")
    assert loaded.windows and loaded.estimated_error == expected_2["estimated error"]
    for solution in (
        loaded,
        solve(burgers(0.3), march=True, tolerance=0.01, checkpoint=path, **options),
    ):
        np.testing.assert_allclose(solution(X), expected_2["solution"], rtol=1e-6)


def test_a_refined_solution_on_a_shape_of_version_2(data, expected_2):
    loaded = Solution.load(data / "v2" / "shaped.llhd")
    np.testing.assert_allclose(loaded([[0.1, 0.5], [0.7, 0.72]]), expected_2["shaped"], rtol=1e-10)
    assert loaded.problem.contains([[0.3, 0.3], [0.7, 0.7]]).tolist() == [False, True]


def test_pickles_of_version_2(data, expected_2):
    model, solution = (
        pickle.loads((data / "v2" / f"{name}.pickle").read_bytes())
        for name in ("emulator", "solution")
    )
    mean, std = model.predict(X, True)
    np.testing.assert_allclose(mean, expected_2["pickled emulator"][0], rtol=1e-5)
    np.testing.assert_allclose(std, expected_2["pickled emulator"][1], rtol=2e-2)
    np.testing.assert_allclose(solution(X), expected_2["pickled solution"])
    assert model.add([[0.5, 0.5]], [np.exp(2)]).sensitivity(2**10).total.argmax() == 0
    assert len(solve(solution.problem, start=solution, n=34, steps=2, seed=0).history["loss"]) == 2


def unpickled(data, name):
    return pickle.loads(gzip.decompress((data / "v2" / f"{name}.pickle.gz").read_bytes()))


@pytest.mark.parametrize("name", ["series", "small-windows", "small-repeated"])
def test_pickled_models_of_version_2_are_whole(data, expected_2, name, tmp_path):
    model = unpickled(data, name)
    model.save(tmp_path / "m")
    for twin in (model, Emulator.load(tmp_path / "m"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(np.array(twin.predict(X, True)), expected_2[name], rtol=1e-5)
    assert model.loo([0, 3]).errors.isfinite().all()


def test_pickled_shapes_of_version_2(data, expected_2):
    found = unpickled(data, "shaped")([[0.1, 0.5], [0.7, 0.72]])
    np.testing.assert_allclose(found, expected_2["shaped"], rtol=1e-10)
    problem = unpickled(data, "problem")
    assert problem.contains([[0.5, 0.5], [0.1, 0.1]]).tolist() == [False, True]
    losses = solve(problem, network=MLP(4, 1), n=34, steps=3, seed=0).history["loss"]
    assert losses[-1] < losses[0]


def test_state_dicts_of_version_2(data, expected_2):
    states = torch.load(data / "v2" / "state_dicts.pt")
    fresh = {"exact": Emulator(2), "windows": WindowGP(llhd.lattice_design(13, 2, seed=0))}
    for name, model in fresh.items():
        model.load_state_dict(states[name])
        np.testing.assert_allclose(np.array(model.predict(X, True)), expected_2[name], rtol=1e-5)
    solution = solve(burgers(0.3), network=MLP(4, 1), n=34, steps=1, seed=0)
    solution.load_state_dict(states["solution"])
    np.testing.assert_allclose(solution(X), expected_2["solution"], rtol=1e-6)


def test_a_checkpoint_of_version_2_goes_on_with_a_mean_for_each_parameter_value(data, tmp_path):
    path = shutil.copy(data / "v2" / "whole-mean.llhd", tmp_path)
    space, mean = {"x": (0, 1), "k": (1, 3)}, Mean(lambda u, x, k: u.value, 1)
    problem, steps = Problem(space, lambda u, x, k: u.d("x") + k * u.value, [mean]), []
    options = {"network": MLP(6, 1, sharpness=1), "n": 89, "steps": 40, "seed": 0}
    resumed = solve(problem, checkpoint=path, callback=lambda s: steps.append(s.step), **options)
    assert steps[0] == 4
    np.testing.assert_allclose(resumed([[0, 1.5], [0, 2.5]]), [1.931, 2.724], rtol=0.03)


def test_a_model_and_a_checkpoint_of_version_3(data, tmp_path):
    expected = json.loads((data / "v3" / "expected.json").read_text())
    model = Emulator.load(data / "v3" / "model.llhd")
    found = model.predict([[*point, 2] for point in X], True, noise=False)
    np.testing.assert_allclose(np.array(found), expected["model"], rtol=1e-5)
    path = shutil.copy(data / "v3" / "checkpoint.llhd", tmp_path)
    options = {"network": MLP(4, 1), "n": 34, "steps": 5, "refine": True, "seed": 0}
    with pytest.warns(TrainingWarning, match="not unique"):
        resumed = solve(
            Problem({"x": (0, 1)}, lambda u, x: u.d("x") - 1), checkpoint=path, **options
        )
    np.testing.assert_allclose(resumed([0.25, 0.9]), expected["solution"], rtol=1e-6)


def test_a_model_of_version_4_with_its_plan_and_its_frozen_form(data):
    expected = json.loads((data / "v4" / "expected.json").read_text())
    np.testing.assert_allclose(llhd.load_plan(data / "v4" / "plan.json").points(), expected["plan"])
    for kind, name in ((Emulator, "model"), (FrozenEmulator, "frozen")):
        found = kind.load(data / "v4" / f"{name}.llhd").interval(expected["plan"][:2])
        np.testing.assert_allclose(np.array(found), expected[name], rtol=1e-5)


def test_a_series_and_its_checkpoint_of_version_4(data, tmp_path):
    exact = lambda a, b, c, d, e: a * b * c + d**2 - e**2
    problem = Problem(
        dict.fromkeys("abcde", (0, 1)),
        lambda u, *x: u.laplacian(*"abcde"),
        [Condition("walls", lambda u, *x: u.value - exact(*x))],
    )
    path = shutil.copy(data / "v4" / "checkpoint.llhd", tmp_path)
    resumed = solve(problem, checkpoint=path, seed=0)
    point = [0.1, 0.9, 0.5, 0.3, 0.7]
    for solution in (Solution.load(data / "v4" / "series.llhd"), resumed):
        assert float(solution(point)) == pytest.approx(exact(*point), abs=1e-11)


def test_pickles_of_version_4(data):
    stored = pickle.loads(gzip.decompress((data / "v4" / "objects.pickle.gz").read_bytes()))
    expected, x = stored["expected"], [[0.25, 0.5], [0.9, 0.3]]
    for name in ("emulator", "frozen", "windows"):
        found = np.array(stored[name].predict(x, True))
        np.testing.assert_allclose(found, expected[name], rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(stored["solution"](x), expected["solution"])
    for name in ("plan", "sliced"):
        np.testing.assert_allclose(stored[name].points(), expected[name])
    for name in ("posterior", "accuracy", "sensitivity"):
        assert str(stored[name]) == expected[name]
    assert stored["engine"].random(5).shape == (5, 2)
    assert stored["optimizers"] == [Adam(), LBFGS(), GaussNewton()]
    assert isinstance(stored["warnings"][0], TrainingWarning)


def test_a_model_of_version_5_remembers_its_search(data):
    gp = Emulator.load(data / "v5" / "model.llhd")
    expected = json.loads((data / "v5" / "expected.json").read_text())["model"]
    np.testing.assert_allclose(
        np.array(gp.interval([[0.25, 0.9], [0.6, 0.1]])), expected, rtol=1e-5
    )
    assert fitted_state(gp).searched.runs == 16


def test_a_checkpoint_of_version_5_goes_on_under_its_own_budget(data, tmp_path):
    path = shutil.copy(data / "v5" / "checkpoint.llhd", tmp_path)
    start = Condition({"x": 0}, lambda u, x: u.value - 1)
    problem, seen = Problem({"x": (0, 1)}, lambda u, x: u.d("x") + u.value, [start]), []
    note = lambda status: seen.append((status.step, budget_for(torch.device("cpu")).weights))
    options = {"network": MLP(4, 1), "n": 34, "steps": 12, "seed": 0, "callback": note}
    resumed = solve(problem, checkpoint=path, **options)
    assert seen[0] == (4, 300)
    expected = json.loads((data / "v5" / "expected.json").read_text())["solution"]
    np.testing.assert_allclose(resumed([0.25, 0.9]), expected, rtol=1e-6)


def test_a_family_of_version_3(data):
    expected = json.loads((data / "v3" / "expected.json").read_text())["member"]
    member = Solution.load(data / "v3" / "family.llhd").at(k=2)
    np.testing.assert_allclose([*member([0.25, 0.9]), member.estimated_error], expected, rtol=1e-9)


def test_a_frozen_model_and_its_part_of_version_1(data, tmp_path, capsys):
    stored = shutil.copytree(data / "frozen-v1", tmp_path / "stored")
    expected = pd.read_parquet(stored / "predictions")
    found = FrozenEmulator.load(stored / "frozen.llhd").predict(expected[["a", "b"]], True)
    np.testing.assert_allclose(np.array(found).T, expected[["y", "y_std"]], rtol=1e-5)
    paths = [str(stored / name) for name in ("frozen.llhd", "queries", "predictions")]
    assert main(["predict", *paths[:2], "-o", paths[2]]) == 0
    assert "1 were there already" in capsys.readouterr().out


def test_a_model_of_version_1_is_judged_and_saved_again_unchanged(data, expected, tmp_path):
    model = Emulator.load(data / "v1" / "model.llhd")
    assert (model.accuracy().rmse > 0).all()
    model.save(tmp_path / "m")
    found = WindowGP.load(tmp_path / "m").predict(X, True)
    np.testing.assert_allclose(np.array(found), expected["model"], rtol=1e-6)


def test_plans_rebuild_exactly(tmp_path):
    space = {
        "a": llhd.Log(1, 9),
        "b": ["x", "y"],
        "c": stats.beta(2, 3, scale=4),
        "d": llhd.Integer(0, 9),
    }
    plan = llhd.sliced_design(12, space, slices=3, seed=0)
    for k, design in enumerate([plan, plan.extend(2).extend(3), plan.slices[1]]):
        llhd.save_plan(design, tmp_path / f"{k}.json")
        np.testing.assert_equal(llhd.load_plan(tmp_path / f"{k}.json").table(), design.table())
    with pytest.raises(FileExistsError):
        llhd.save_plan(plan, tmp_path / "0.json")


def test_bad_model_files_are_refused(data, tmp_path):
    good, path = data / "v1" / "model.llhd", tmp_path / "m.llhd"

    def rewrite(name, change):
        with zipfile.ZipFile(good) as old, zipfile.ZipFile(path, "w") as new:
            for member in old.namelist():
                new.writestr(
                    member, change(old.read(member)) if member == name else old.read(member)
                )

    def refused(message):
        with pytest.raises(ValueError, match=message):
            WindowGP.load(path)

    path.write_bytes(good.read_bytes()[:-100])
    refused("truncated")
    shutil.copy(data / "v1" / "solution.llhd", path)
    refused("not an llhd model file but of format 'llhd solution'")
    rewrite("header.json", lambda raw: raw.replace(b'"version": 1', b'"version": 99'))
    refused("upgrade llhd")
    rewrite("header.json", lambda raw: raw.replace(b'"overlap"', b'"other"'))
    refused("damaged")
    np.save(tmp_path / "pickled.npy", np.array([{}]))
    rewrite("y.npy", lambda raw: (tmp_path / "pickled.npy").read_bytes())
    refused("damaged")


def test_a_pickle_names_no_inner_class(data):
    public = {"Emulator", "WindowGP", "Solution", "Problem", "Box", "Ball", "Polygon", "Combined"}
    stored = [Emulator.load(data / "v2" / f"{name}.llhd") for name in ("exact", "windows")]
    stored += [Solution.load(data / "v2" / f"{name}.llhd") for name in ("solution", "shaped")]
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            found = super().find_class(module, name)
            if module.startswith(("llhd.gp", "llhd.pinn")) and isinstance(found, type):
                named.add(name)
            return found

    for item in stored:
        Recorder(io.BytesIO(pickle.dumps(item))).load()
    assert {"Emulator", "Solution"} <= named <= public


class Rod:
    """It owns its problem, whose functions are its methods."""

    def __init__(self):
        self.rate = 2.0
        start = Condition({"x": 0}, self.start)
        self.solution = solve(Problem({"x": (0, 1)}, self.decay, [start]), steps=15, seed=0)

    def decay(self, u, x):
        return u.d("x") + self.rate * u.value

    def start(self, u, x):
        return u.value - 1


def test_an_object_that_owns_its_problem_pickles():
    rod = pickle.loads(pickle.dumps(Rod()))
    again = solve(rod.solution.problem, start=rod.solution, steps=2, seed=0)
    np.testing.assert_allclose(again([0.5]), np.exp(-1), rtol=1e-2)


class WithHead(Emulator):
    def __init__(self):
        super().__init__(1)
        self.head = torch.nn.Linear(1, 1)
        self.note = "mine"


def test_a_subclass_pickles_with_its_own_members():
    model = WithHead().fit(np.linspace(0, 1, 12), np.linspace(0, 1, 12) ** 2)
    twin = pickle.loads(pickle.dumps(model))
    assert twin.note == "mine" and twin.head.weight.equal(model.head.weight)
    assert twin.predict([0.3]).equal(model.predict([0.3]))
