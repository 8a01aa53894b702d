"""Twenty periodic functions of 8 variables, and six on a box, all with unequal coordinates."""

from collections.abc import Callable

import numpy as np

import jaxlat as jl

Function = Callable[[np.ndarray], np.ndarray]

DIM = 8
BOX_DIM = 12


def _scales(dim: int, decay: float, seed: int) -> np.ndarray:
    """j^-decay in a random order, so that no lattice favours the leading coordinates."""
    return np.random.default_rng(seed).permutation(np.arange(1.0, dim + 1) ** -decay)


def _sin(t: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * t)


def _kink(t: np.ndarray) -> np.ndarray:
    return np.asarray(jl.testfunctions.kink(t[..., None]))


# Each takes points t in the unit cube and a scale w for each coordinate.
_PERIODIC = {
    "reciprocal": lambda t, w: 1 / (1 + _sin(t) @ w / 2),
    "exponential": lambda t, w: np.exp(_sin(t) @ w),
    "oscillatory": lambda t, w: np.cos(1 + 2 * _sin(t) @ w),
    "tanh": lambda t, w: np.tanh(0.3 + 2 * _sin(t) @ w),
    "peak": lambda t, w: np.prod(1 / (1 + 4 * w * _sin(t / 2) ** 2), axis=1),
    "sum": lambda t, w: np.exp(_sin(2 * t)) @ w,
    "Bernoulli": lambda t, w: np.prod(1 + 30 * w * ((t * (1 - t)) ** 2 - 1 / 30), axis=1),
    "kink": lambda t, w: np.prod(1 + w * (_kink(t) - 1), axis=1),
    "tent": lambda t, w: np.prod(1 + w * (np.abs(4 * t - 2) - 1), axis=1),
    "ridge": lambda t, w: np.abs(0.2 + _sin(t) @ w),
}

_ON_BOX = {
    "exponential": lambda s: np.exp(s),
    "reciprocal": lambda s: 1 / (2.2 + s),
    "oscillatory": lambda s: np.cos(1 + 2 * s),
}


def periodic() -> dict[str, Function]:
    """Ten shapes, each with two rates of decay, and with its own shift and order of coordinates."""

    def build(shape: str, decay: float, seed: int) -> Function:
        scales, shift = _scales(DIM, decay, seed), np.random.default_rng(seed).random(DIM)
        return lambda x: _PERIODIC[shape]((np.asarray(x) + shift) % 1, scales)

    cases = [(shape, decay) for shape in _PERIODIC for decay in (2, 4)]
    return {f"{s}, j^-{q}": build(s, q, seed) for seed, (s, q) in enumerate(cases)}


def on_box() -> dict[str, Function]:
    """Functions of a weighted sum of the coordinates, on [-1, 1]^12."""

    def build(shape: str, decay: float, seed: int) -> Function:
        return lambda x: _ON_BOX[shape](np.asarray(x) @ _scales(BOX_DIM, decay, seed))

    cases = [(shape, decay) for shape in _ON_BOX for decay in (2, 3)]
    return {f"{s}, j^-{q}": build(s, q, seed) for seed, (s, q) in enumerate(cases)}
