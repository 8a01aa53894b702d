"""`fit` as a scikit-learn estimator. It needs scikit-learn 1.6 or later."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxlat._io.storage import load, save
from jaxlat._surrogate.domain.domains import Inputs
from jaxlat._surrogate.domain.from_data import guess_marginals
from jaxlat._surrogate.domain.given_points import as_host_points
from jaxlat._surrogate.domain.tables import list_columns
from jaxlat._surrogate.fit import fit
from jaxlat._surrogate.plans.plan import MIN_BUDGET, Plan

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import assert_all_finite
    from sklearn.utils.validation import check_is_fitted, check_X_y, validate_data
except ImportError as error:
    raise ImportError(
        'jaxlat.sklearn needs scikit-learn 1.6 or later: pip install "jaxlat[sklearn]"'
    ) from error

__all__ = ["Regressor"]


class Regressor(RegressorMixin, BaseEstimator):
    """A surrogate from `fit`, for ``Pipeline``, ``cross_val_score`` and the like.

    X is an array of numbers, or a data frame that may also have labels. y has one output or
    several. A pickle holds the surrogate in the format of `save`.

    Args:
        inputs: The domain. The default is that of `Inputs.from_data`, except that no column of
            numbers is taken for an identifier. Give one if new rows may have labels or values that
            the training rows lack. If the training columns have no names, they are its inputs in
            their order.
        rescale: As in `fit`.
        share: As in `fit`.

    Attributes:
        surrogate_: The fitted `Surrogate`.

    >>> from jaxlat.sklearn import Regressor
    >>> x = np.linspace(0, 1, 16)[:, None]
    >>> Regressor().fit(x, x[:, 0] ** 2).predict([[0.5]]).round(3).tolist()
    [0.25]
    """

    def __init__(
        self, inputs: Inputs | None = None, *, rescale: bool = True, share: bool = False
    ) -> None:
        self.inputs = inputs
        self.rescale = rescale
        self.share = share

    def fit(self, X: Any, y: Any) -> "Regressor":
        """Fit a surrogate to the rows X and their values y, and return the estimator."""
        points = self._read_points(X, reset=True)
        if y is None:
            raise ValueError("Regressor requires y to be passed, but the target y is None")
        rows = np.zeros((np.shape(points)[0], 1))  # they stand for X, which may hold labels
        _, y = check_X_y(rows, y, multi_output=True, y_numeric=True, ensure_min_samples=MIN_BUDGET)
        columns = self._name_columns(points)
        inputs = self.inputs
        if inputs is None:
            inputs = Inputs(guess_marginals(columns, drops_counters=False))
        plan = Plan.from_points(inputs, columns)
        self.surrogate_ = fit(plan, y, rescale=self.rescale, share=self.share)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict at the rows X, and perhaps give the deviation of a new sample, with its noise."""
        check_is_fitted(self)
        columns = self._name_columns(self._read_points(X, reset=False))
        points = as_host_points(self.surrogate_.domain, columns, "X")
        assert_all_finite(points, input_name="X")
        mean = np.array(self.surrogate_(points), np.float64)
        if not return_std:
            return mean
        return mean, np.sqrt(np.asarray(self.surrogate_.posterior().variance(points), np.float64))

    def _read_points(self, X: Any, reset: bool) -> Any:
        """Check X against the training columns. A frame with names stays as it is."""
        has_names = any(isinstance(name, str) for name in getattr(X, "columns", ()))
        if has_names:
            return validate_data(self, X, reset=reset, skip_check_array=True)
        return validate_data(self, X, reset=reset, dtype=np.float64)

    def _name_columns(self, points: Any) -> Any:
        """Name the columns as in training, since the inputs may be only some of them."""
        if self.inputs is not None and not hasattr(self, "feature_names_in_"):
            return points
        columns, _ = list_columns(points)
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(len(columns))])
        return dict(zip(names, columns.values(), strict=True))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "surrogate_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        for name in "inputs", "surrogate_":
            if state.get(name) is not None:
                state[name] = _to_bytes(state[name])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = {name: value for name, value in state.items() if isinstance(value, bytes)}
        super().__setstate__(state | {name: _from_bytes(value) for name, value in stored.items()})


def _to_bytes(obj: Any) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "stored"
        save(path, obj)
        return path.read_bytes()


def _from_bytes(content: bytes) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "stored"
        path.write_bytes(content)
        return load(path)
