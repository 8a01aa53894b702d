"""The comparison by which `benchmarks.pin` shows that a change has altered no result."""

import numpy as np
import pytest

from benchmarks import pin

OLD = np.array([1.0, -4.0])


@pytest.mark.parametrize(
    ("old", "new", "size"),
    [
        (OLD, OLD.copy(), 0),
        (OLD, OLD + [1, 0], 0.25),
        (OLD * 1j, OLD * 1j + 1, 0.25),
        (OLD * np.nan, OLD * np.nan, 0),
        (OLD, OLD * [1, np.nan], np.inf),
        (OLD * 0, OLD, np.inf),
        (OLD, OLD[:1], np.inf),
        (OLD, OLD.astype(np.float32), np.inf),
        (OLD, None, np.inf),
        (None, OLD, np.inf),
        (np.array([10**12]), np.array([10**12 + 1]), np.inf),
        (np.array("kernel"), np.array("sparse"), np.inf),
    ],
)
def test_the_size_of_a_difference(old, new, size):
    assert pin.difference(old, new)[0] == size


def test_only_results_that_differ_are_printed(capsys):
    old = {"a: same": OLD, "a: moved": OLD}
    new = {"a: same": OLD, "a: moved": OLD * 1.001}
    assert pin.compare(old, new, tolerance=1e-2)
    assert not pin.compare(old, new, tolerance=1e-4)
    printed = capsys.readouterr().out
    assert "DIFFERS a: moved: by 1.0e-03" in printed
    assert "same" not in printed
