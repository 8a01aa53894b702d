"""Targets that other processes can import quickly."""

import numpy as np


def smooth(x):
    return np.exp(x[:, 0] / 2) * np.cos(x[:, 1])
