"""The paper's five experiments."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxlat as jl

jax.config.update("jax_enable_x64", True)


class Problem(NamedTuple):
    space: jl.Korobov
    f: Callable[[Any], Any]


def kink(dim: int) -> Problem:
    return Problem(jl.Korobov(1, jl.ProductWeights(np.full(dim, 0.5))), jl.testfunctions.kink)


def reciprocal(q: float, alpha: int, dim: int = 100) -> Problem:
    j = np.arange(1.0, dim + 1)
    space = jl.Korobov(alpha, jl.PODWeights(j**-q, order_ratios=j))
    return Problem(space, functools.partial(jl.testfunctions.reciprocal, q=q))


PAPER: dict[str, Callable[[], Problem]] = {
    "kink d=2": lambda: kink(2),
    "kink d=5": lambda: kink(5),
    "reciprocal q=6 alpha=1": lambda: reciprocal(6, 1),
    "reciprocal q=6 alpha=2": lambda: reciprocal(6, 2),
    "reciprocal q=2.5 alpha=2": lambda: reciprocal(2.5, 2),
}


class Subsampled(NamedTuple):
    design: jl.Subsample
    values: jax.Array


def subsampled(problem: Problem, exponent: int) -> Subsampled:
    """The paper's design on the next prime after 2^exponent, with its samples."""
    lattice = jl.cbc(problem.space, jl.next_prime(2**exponent))
    design = jl.subsample(jax.random.key(0), lattice)
    return Subsampled(design, problem.f(design.points()))
