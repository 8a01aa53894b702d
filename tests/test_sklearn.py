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


@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_no_attributes_set_in_init,
        estimator_checks.check_estimators_unfitted,
        estimator_checks.check_estimators_empty_data_messages,
        estimator_checks.check_fit2d_1sample,
        estimator_checks.check_requires_y_none,
        estimator_checks.check_set_params,
    ],
)
def test_the_estimator_checks_that_need_no_fit(check):
    check("Regressor", Regressor())
