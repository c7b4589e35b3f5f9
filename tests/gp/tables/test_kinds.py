"""A table is enough, and scikit-learn can drive the emulator."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone, is_regressor
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import llhd
from llhd.gp import Emulator
from llhd.space import Fixed, Range

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X = np.random.default_rng(0).random((45, 2))
Y = np.sin(3 * X[:, 0]) + X[:, 1]


def table(n, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"T": rng.uniform(300, 400, n), "k": 10 ** rng.uniform(-4, 1, n)})
    frame = frame.assign(fins=rng.integers(2, 9, n), alloy=rng.choice(["Fe", "Cu"], n), g=9.81)
    return frame, frame["T"] / 50 + np.log(frame.k) / 4 + frame.fins / 5 * (frame.alloy == "Fe")


def test_kinds_ranges_and_scales_are_read_off_a_frame(tmp_path):
    (x, y), (queries, true) = table(90, 0), table(500, 1)
    Emulator(kernel="rbf").fit(x, y).save(tmp_path / "m")
    gp = Emulator.load(tmp_path / "m")
    assert list(map(type, gp.space.axes)) == [Range, llhd.Log, llhd.Integer, llhd.Choice, Fixed]
    assert "k: on a log scale" in gp.summary() and "alloy: the categories Cu, Fe" in gp.summary()
    assert gp.score(queries.iloc[:, ::-1], true) > 0.9999  # a little beyond the runs, in silence
    with pytest.warns(UserWarning, match="outside"):
        gp.predict(queries.assign(T=600))
    gp.add(queries[:5].assign(T=410.0), true[:5] + (410 - queries["T"][:5]) / 50)
    assert gp.space.axes[0].high == 410 and set(gp.suggest(3)) == set(x)
    assert gp.fit(X, Y).space.d == 2  # another table, another space


@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, pd.DataFrame])
def test_plain_rows(form):
    gp = pickle.loads(pickle.dumps(Emulator(kernel="rbf").fit(form(X), Y)))
    assert float(gp.predict([0.5, 0.5])) == pytest.approx(np.sin(1.5) + 0.5, abs=1e-4)


@pytest.mark.parametrize(
    "column, message",
    [
        ([f"run {k}" for k in range(45)], "'c' has 45 different texts"),
        (["a", "b", None] * 15, "'c' holds text, but .* in row 2"),
        ([1.0, np.nan, 2.0] * 15, "'c' has no finite value in row 1"),
    ],
)
def test_a_column_that_is_no_input(column, message):
    with pytest.raises(ValueError, match=message):
        Emulator().fit(pd.DataFrame({"a": X[:, 0], "c": column}), Y)


def test_a_direction_across_the_inputs_is_learned():
    f = lambda x: np.tanh(3 * (x - 0.5) @ [1, -1, 0.5, 1, -0.7, 0.3])
    x, queries = (np.random.default_rng(seed).random((150, 6)) for seed in (0, 1))
    gp = Emulator(6, "matern52").fit(x, f(x))
    assert np.abs(gp.predict(queries).numpy() - f(queries)).mean() < 0.01
    gap = (gp.freeze().predict(queries) - gp.predict(queries)).square().mean().sqrt()
    assert gap < gp.accuracy().rmse / 2


def test_scikit_learn():
    gp = Emulator(kernel="rbf", output_bounds=(0, None), seed=3).fit(X, Y)
    twin = clone(gp)
    assert is_regressor(gp) and twin.y is None and twin.get_params() == gp.get_params()
    assert gp.score(X, Y + X[:, 0]) == pytest.approx(r2_score(Y + X[:, 0], gp.predict(X)))
    assert cross_val_score(make_pipeline(StandardScaler(), twin), X, Y, cv=3).min() > 0.999
    search = GridSearchCV(Emulator(2), {"kernel": ["matern12", "rbf"]}, cv=2).fit(X, Y)
    assert search.best_estimator_.families == ("rbf",)
    with pytest.raises(ValueError, match="unknown parameter 'alpha'"):
        gp.set_params(alpha=1)


@pytest.mark.slow
def test_scikit_learn_is_not_imported(python):
    python("import sys, llhd; llhd.gp.Emulator().get_params(); assert 'sklearn' not in sys.modules")
