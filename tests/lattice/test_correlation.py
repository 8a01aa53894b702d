import numpy as np
import pytest

from jaxlat._lattice.construct.correlation import Correlation
from tests import reference as ref


@pytest.mark.parametrize("shape", [(17,), (4, 19), (1, 2**13), (3**9,), (5003,), (15015,)])
def test_correlation_matches_its_sum(shape):
    w, x = ref.normal(*shape), ref.normal(2, np.prod(shape), seed=1)
    result = Correlation(w)(x)[0]
    for shift in np.random.default_rng(0).integers(0, shape, (5, len(shape))):
        moved = np.roll(w, -shift, range(len(shape))).ravel()
        expected = x[0] @ (moved - moved.mean()) + x[1] @ (moved**2 - np.mean(moved**2))
        assert result[tuple(shift)] == pytest.approx(expected, abs=1e-10)
