"""Primes, factors and lengths that suit the FFT."""

import math

from jaxlat._core.arguments.checks import MAX_POINTS, as_count
from jaxlat._core.arguments.hints import Count
from jaxlat._core.tracing.sizes import ceil_divide, next_power_of_two

# The largest prime factor of a length at which the FFT is still quick.
_MAX_SMOOTH_FACTOR = 13


def factorise(n: int) -> dict[int, int]:
    """Return the exponent of each prime in n, by trial division."""
    factors: dict[int, int] = {}
    for candidate in range(2, math.isqrt(n) + 1):
        if candidate * candidate > n:
            break
        while n % candidate == 0:
            factors[candidate] = factors.get(candidate, 0) + 1
            n //= candidate
    if n > 1:  # what is left is prime
        factors[n] = 1
    return factors


def is_prime(n: int) -> bool:
    return factorise(n) == {n: 1}


def next_prime(n: Count) -> int:
    """The least prime above a number.

    Args:
        n: An integer from 0 to 2^31 - 2.

    Returns:
        A prime that is strictly larger than `n`.

    >>> jl.next_prime(2**10), jl.next_prime(7)
    (1031, 11)
    """
    candidate = as_count(n, "n", least=0, most=MAX_POINTS - 1) + 1
    while not is_prime(candidate):
        candidate += 1
    return candidate


def is_smooth(n: int) -> bool:
    """Tell whether an FFT of length n runs at about the speed of a power of two."""
    return max(factorise(n), default=1) <= _MAX_SMOOTH_FACTOR


def next_smooth(n: int) -> int:
    """Find the least number from n on that has no prime factor above 5."""
    bits = n.bit_length()
    odd_parts = [3**i * 5**j for i in range(bits) for j in range(bits // 2 + 1)]
    return min(odd * next_power_of_two(ceil_divide(n, odd)) for odd in odd_parts)


def primitive_root(p: int) -> int:
    """Find a generator of the units modulo every power of the odd prime p.

    A number g generates modulo p if g^((p - 1) / q) != 1 for every prime factor q of p - 1. It also
    generates modulo the powers of p unless g^(p - 1) = 1 modulo p^2, and then g + p does.
    """
    exponents = [(p - 1) // factor for factor in factorise(p - 1)]
    root = next(g for g in range(2, p) if all(pow(g, e, p) != 1 for e in exponents))
    if pow(root, p - 1, p * p) == 1:
        return root + p
    return root
