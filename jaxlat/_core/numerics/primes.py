"""Primes, factors and lengths that suit the FFT."""

import math

from jaxlat._core.arguments.checks import MAX_POINTS, as_count
from jaxlat._core.arguments.hints import Count


def factorise(n: int) -> dict[int, int]:
    """The exponent of each prime in n."""
    factors: dict[int, int] = {}
    for candidate in range(2, math.isqrt(n) + 1):
        if candidate * candidate > n:
            break
        while n % candidate == 0:
            factors[candidate] = factors.get(candidate, 0) + 1
            n //= candidate
    return factors | {n: 1} if n > 1 else factors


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
    """Whether an FFT of length n runs at about the speed of a power of two."""
    return max(factorise(n), default=1) <= 13


def next_smooth(n: int) -> int:
    """The least number from n on with no prime factor above 5."""
    odd_parts = (3**i * 5**j for i in range(n.bit_length()) for j in range(n.bit_length() // 2 + 1))
    return min(odd << (-(-n // odd) - 1).bit_length() for odd in odd_parts)


def primitive_root(p: int) -> int:
    """A generator of the units modulo every power of the odd prime p."""
    exponents = [(p - 1) // factor for factor in factorise(p - 1)]
    root = next(g for g in range(2, p) if all(pow(g, e, p) != 1 for e in exponents))
    return root if pow(root, p - 1, p * p) != 1 else root + p
