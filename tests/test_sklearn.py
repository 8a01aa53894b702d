"""The scikit-learn estimator."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import jaxlat as jl
from jaxlat.sklearn import Regressor

X = np.random.default_rng(0).random((40, 2))
Y = X[:, 0] ** 2 + X[:, 1]


@pytest.mark.filterwarnings("ignore:x has points well outside")
def test_cross_validation_of_a_pipeline():
    assert cross_val_score(make_pipeline(StandardScaler(), Regressor()), X, Y, cv=2).min() > 0.98


def test_a_frame_with_labels_survives_clone_and_pickle():
    frame = pd.DataFrame({"t": X[:, 0], "metal": ["tin", "zinc"] * 20})
    truth = X[:, 0] + (frame.metal == "tin")
    noisy = truth + 0.01 * np.random.default_rng(1).normal(size=40)
    inputs = jl.Inputs({"metal": jl.Categories(["tin", "zinc"]), "t": (0, 1)})
    for estimator in Regressor(), Regressor(inputs):
        fitted = clone(estimator).fit(frame, noisy)
        content = pickle.dumps(fitted)
        assert b"jaxlat._surrogate" not in content
        mean, deviation = pickle.loads(content).predict(frame, return_std=True)
        np.testing.assert_array_equal(mean, fitted.predict(frame))
        assert np.sqrt(np.mean((mean - truth) ** 2)) < 0.01
        assert ((deviation > 0.005) & (deviation < 0.03)).all()


def test_a_constant_column_of_an_array_is_left_out():
    padded = np.column_stack([np.ones(40), X])
    with pytest.warns(RuntimeWarning, match="'x0' is left out"):
        fitted = Regressor().fit(padded, Y)
    np.testing.assert_allclose(fitted.predict(padded), Y, atol=1e-5)


# These fit many times, or on 200 rows. `check_estimator(Regressor())` runs them too.
SLOW_CHECKS = {
    "check_dtype_object",
    "check_estimators_dtypes",
    "check_regressor_data_not_an_array",
    "check_regressor_multioutput",
    "check_regressors_int",
    "check_regressors_train",
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the checks fit noise
@estimator_checks.parametrize_with_checks([Regressor()])
def test_scikit_learn_s_own_checks(estimator, check):
    if check.func.__name__ in SLOW_CHECKS:
        pytest.skip("slow")
    check(estimator)


def test_an_array_has_the_order_of_the_training_frame():
    inputs = jl.Inputs({"b": (0, 1), "a": (0, 1)})
    frame = pd.DataFrame(X, columns=["a", "b"])
    fitted = Regressor(inputs).fit(frame, Y)
    with pytest.warns(UserWarning, match="valid feature names"):
        np.testing.assert_allclose(fitted.predict(X), Y, atol=1e-5)
    with pytest.raises(ValueError, match="contains NaN"):
        fitted.predict(frame.assign(a=np.nan))
