"""The residues modulo n, ordered so that multiplying by a unit is a cyclic shift.

Each k is (n / q) u for one divisor q of n and one unit u modulo q. The units modulo q are a product
of cyclic groups, with one array axis each. Even functions need only one of u and -u; that halving
is used where it leaves a cyclic group, which covers primes and prime powers.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxlat._core.numerics.primes import factorise, primitive_root


class Orbit(NamedTuple):
    """The residues k for one divisor, as a grid of exponents; each stands for `copies` of them."""

    residues: np.ndarray
    copies: int


def _powers(base: int, length: int, modulus: int) -> np.ndarray:
    powers = np.ones(1, np.int64)
    while len(powers) < length:
        powers = np.append(powers, powers * pow(base, len(powers), modulus) % modulus)
    return powers[:length]


def _generators(p: int) -> list[int]:
    return [-1, 5] if p == 2 else [primitive_root(p)]


def _axis_lengths(p: int, exponent: int, halved: bool) -> list[int]:
    if p == 2:
        return [2 if exponent >= 2 and not halved else 1, 2 ** max(exponent - 2, 0)]
    return [(p - 1) * p ** (exponent - 1) // (2 if halved else 1) if exponent else 1]


def orbits(n: int) -> list[Orbit]:
    """Those that depend on the unit. The first is of q = n, and so lists the candidates for z_j.

    The length of each axis divides the first orbit's.
    """
    factors = factorise(n)
    generators = []
    for p, exponent in factors.items():
        power, rest = p**exponent, n // p**exponent
        only_here = rest * pow(rest, -1, power)  # 1 modulo the prime power and 0 modulo the rest
        generators += [(1 + (g - 1) * only_here) % n for g in _generators(p)]

    result = []
    for exponents in itertools.product(*(range(e, -1, -1) for e in factors.values())):
        powers = dict(zip(factors, exponents, strict=True))
        q = math.prod(p**e for p, e in powers.items())
        halved = sum(p**e > 2 for p, e in powers.items()) == 1
        lengths = [size for p, e in powers.items() for size in _axis_lengths(p, e, halved)]
        units = np.ones((), np.int64)
        for generator, length in zip(generators, lengths, strict=True):
            units = units[..., None] * _powers(generator, length, q) % q
        if units.size > 1 or q == n:
            result.append(Orbit(units * (n // q), 2 if halved else 1))
    return result
