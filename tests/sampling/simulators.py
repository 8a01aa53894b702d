"""Targets that other processes can import quickly."""

import os
import time
from pathlib import Path

import numpy as np


def smooth(x):
    return np.exp(x[:, 0] / 2) * np.cos(x[:, 1])


def cubic(x):
    """For NumPy and JAX alike."""
    return x[:, 0] ** 2 * x[:, 1]


class Logged:
    """Writes down each point that it finishes. At `bad_point` it fails while `folder/bad` exists.

    `how` is "raise", "die", or "die once".
    """

    def __init__(self, folder, bad_point, how):
        self.folder, self.bad_point, self.how = Path(folder), bad_point, how
        (self.folder / "bad").touch()
        (self.folder / "finished").touch()

    def __call__(self, x):
        if (x == self.bad_point).all(axis=1).any() and (self.folder / "bad").exists():
            if self.how == "raise":
                raise RuntimeError("the solver diverged")
            time.sleep(0.3)  # so that this worker's earlier results have left it
            if self.how == "die once":
                self.mend()
            os._exit(1)
        time.sleep(0.02)
        with (self.folder / "finished").open("a") as file:
            file.write("".join(f"{point.tolist()}\n" for point in x))
        return smooth(x)

    def mend(self):
        (self.folder / "bad").unlink()

    def finished(self):
        return (self.folder / "finished").read_text().splitlines()
