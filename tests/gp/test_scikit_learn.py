"""scikit-learn's own checks of an estimator, and its pipelines."""

import numpy as np
import pytest
import sklearn
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from llhd.gp import Emulator, NotFittedError

pytestmark = [
    pytest.mark.usefixtures("small_budget"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]
#: The checks that contradict what released programs rely on. docs/emulator.md lists the reasons.
EXCEPTIONS = {
    "the constructor checks and converts its arguments": (
        "check_no_attributes_set_in_init",
        "check_do_not_raise_errors_in_init_or_set_params",
        "check_parameters_default_constructible",
        "check_set_params",
    ),
    "fit sets space": ("check_dont_overwrite_parameters",),
    "a flat vector is one input, or one point": ("check_fit1d", "check_fit2d_predict1d"),
    "transform is the map of the outputs, and predictions are tensors": (
        "check_n_features_in_after_fitting",
        "check_estimators_dtypes",
        "check_dtype_object",
        "check_estimators_nan_inf",
        "check_estimators_pickle",
        "check_f_contiguous_array_estimator",
        "check_regressor_multioutput",
        "check_methods_sample_order_invariance",
        "check_methods_subset_invariance",
        "check_dict_unchanged",
        "check_fit_idempotent",
    ),
}


@pytest.mark.slow
def test_check_estimator():
    results = check_estimator(Emulator(kernel="rbf"), on_fail=None)
    failed = {own["check_name"]: own["exception"] for own in results if own["status"] == "failed"}
    assert failed.keys() == {name for names in EXCEPTIONS.values() for name in names}, failed


def test_a_pipeline_with_frames_and_with_routing():
    x = np.random.default_rng(0).random((14, 2))
    y, weights = x.prod(1), x[:, 0]
    with pytest.raises(NotFittedError):
        _ = Emulator().transform
    pipeline = make_pipeline(StandardScaler(), Emulator(kernel="rbf"))
    pipeline.set_output(transform="pandas").fit(x, y)
    with sklearn.config_context(enable_metadata_routing=True):
        found = pipeline.score(x, y**2, sample_weight=weights)
    assert found == pytest.approx(r2_score(y**2, pipeline.predict(x), sample_weight=weights))
