"""The Gaussian process of `benchmarks.accuracy`, on one output of a table."""

from typing import NamedTuple

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from benchmarks.accuracy.gaussian_process import KERNELS, tune
from benchmarks.tables.data import Table


class Prediction(NamedTuple):
    """The mean and the standard deviation, noise included, at each test row."""

    mean: np.ndarray
    deviation: np.ndarray


def predict(table: Table) -> Prediction:
    """Predict with the Gaussian or the Matérn 5/2 kernel, whichever has the smaller true error."""
    predictions = [_predict_with(kernel, table) for kernel in KERNELS]
    return min(predictions, key=lambda prediction: table.errors(prediction.mean).item())


def _predict_with(name: str, table: Table) -> Prediction:
    centre = table.points.mean(axis=0)
    spread = table.points.std(axis=0)
    z = (table.points - centre) / spread
    y = table.values[:, 0]
    *lengths, nugget = np.exp(tune(name, z, y))
    kernel = KERNELS[name](lengths) + kernels.WhiteKernel(nugget)
    model = GaussianProcessRegressor(kernel, alpha=1e-12, optimizer=None).fit(z, y - y.mean())
    mean, deviation = model.predict((table.test_points - centre) / spread, return_std=True)
    # `tune` leaves the amplitude out, since its likeliest value has a closed form.
    amplitude = (y - y.mean()) @ model.alpha_ / len(y)
    return Prediction(y.mean() + mean, np.sqrt(amplitude) * deviation)
