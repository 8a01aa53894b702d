"""Rounding up Python integers, for static sizes."""


def ceil_divide(numerator: int, denominator: int) -> int:
    """Divide exactly, and round up."""
    return -(-numerator // denominator)


def round_up(number: int, step: int) -> int:
    """Return the least multiple of `step` from `number` on."""
    return step * ceil_divide(number, step)


def next_power_of_two(number: int) -> int:
    """Return the least power of two from a positive `number` on."""
    return 1 << (number - 1).bit_length()
