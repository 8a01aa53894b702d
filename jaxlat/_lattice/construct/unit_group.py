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


def list_orbits(n: int) -> list[Orbit]:
    """List the orbits of the residues modulo n on which multiplying by a unit makes a difference.

    The first is that of q = n, and so holds the candidates for z_j. The length of each axis of an
    orbit divides that of the first.
    """
    factors = factorise(n)
    generators = _find_generators(n, factors)
    falling_exponents = [range(exponent, -1, -1) for exponent in factors.values()]
    orbits = []
    for exponents in itertools.product(*falling_exponents):
        divisor_factors = dict(zip(factors, exponents, strict=True))
        prime_powers = [p**exponent for p, exponent in divisor_factors.items()]
        q = math.prod(prime_powers)
        # Where -1 differs from 1 modulo just one prime power, halving leaves cyclic groups.
        halved = len([power for power in prime_powers if power > 2]) == 1
        lengths = []
        for p, exponent in divisor_factors.items():
            lengths += _axis_lengths(p, exponent, halved)
        units = np.ones((), np.int64)
        for generator, length in zip(generators, lengths, strict=True):
            units = units[..., None] * _list_powers(generator, length, q) % q
        if units.size > 1 or q == n:
            orbits.append(Orbit(units * (n // q), copies=2 if halved else 1))
    return orbits


def _find_generators(n: int, factors: dict[int, int]) -> list[int]:
    """Return a generator for each cyclic factor of the units modulo n.

    The units modulo a power of an odd prime are cyclic, and those modulo a power of 2 are generated
    by -1 and 5. The Chinese remainder theorem makes each generator 1 modulo the other prime powers.
    """
    generators = []
    for p, exponent in factors.items():
        power = p**exponent
        rest = n // power
        idempotent = rest * pow(rest, -1, power)  # 1 modulo the prime power and 0 modulo the rest
        roots = [-1, 5] if p == 2 else [primitive_root(p)]
        generators += [(1 + (root - 1) * idempotent) % n for root in roots]
    return generators


def _axis_lengths(p: int, exponent: int, halved: bool) -> list[int]:
    """Return the order of each generator modulo p^exponent, up to sign if `halved`."""
    if p == 2:
        signs = 2 if exponent >= 2 and not halved else 1
        return [signs, 2 ** max(exponent - 2, 0)]
    if exponent == 0:
        return [1]
    totient = (p - 1) * p ** (exponent - 1)
    return [totient // 2 if halved else totient]


def _list_powers(base: int, length: int, modulus: int) -> np.ndarray:
    """Return base^0, ..., base^(length - 1) modulo `modulus`, by doubling the list."""
    powers = np.ones(1, np.int64)
    while len(powers) < length:
        powers = np.append(powers, powers * pow(base, len(powers), modulus) % modulus)
    return powers[:length]
