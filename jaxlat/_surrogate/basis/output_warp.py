"""The output warp: an increasing map of the values, such as the logarithm, that simplifies them.

It makes the fit a warped Gaussian process (Snelson, Rasmussen and Ghahramani, 2004). A value y has
the distances p and q from the two ends of a range, and these give its warped value z:

    p = exp(skew) (y - low) / (high - low),      q = (high - y) / (high - low),

    z = log[((1 + k) p + (1 - k) q) / ((1 - k) p + (1 + k) q)] / (2 artanh k),

with the rate k = sqrt(1 - exp(stretch)). So z runs from -1 at `low` to 1 at `high`. Up to a shift
and a factor it is log((y - a) / (b - y)), with poles a and b outside the range. Its limits are the
logarithm with any shift, the reciprocal, and y itself.

This is the map of `input_warp.warp_inputs` for a stretch that is not positive, written so that
values near an end keep their digits.
"""

from typing import NamedTuple

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics import accurate
from jaxlat._surrogate.basis.input_warp import LEAST_SQUARED_RATE

# The inverse may have a pole. It is cut off at this many times the range of the values.
_REACH = 64
# The exponential of this is still finite in float32.
_MAX_EXPONENT = 70


class OutputWarp(NamedTuple):
    """The parameters of a warp. Each is one number, or has one entry for each column of values.

    Attributes:
        low: The value that goes to -1.
        high: The value that goes to 1. If it is not above `low`, there is no warp.
        skew: If positive, it spreads the low values apart. If negative, it spreads the high ones.
        stretch: It is not positive. The further below zero, the more it spreads both ends.
    """

    low: AnyArray
    high: AnyArray
    skew: AnyArray
    stretch: AnyArray

    @classmethod
    def from_array(cls, array: AnyArray) -> "OutputWarp":
        """Read an array (4, ...), as a `Basis` stores it. Zeros stand for no warp."""
        return cls(*array)

    def to_array(self) -> AnyArray:
        """Return the array (4, ...) that a `Basis` stores."""
        return backend.namespace(self).stack(self)

    @property
    def exists(self) -> AnyArray:
        """Whether this is a warp, and not the stand-in for none."""
        return self.high > self.low

    @property
    def width(self) -> AnyArray:
        """The length of the range, or 1 where there is no warp."""
        return backend.namespace(self).where(self.exists, self.high - self.low, 1)


class WarpedValues(NamedTuple):
    """Right sides after a warp.

    Attributes:
        right_sides: z and its derivatives, of shape (blocks, m, columns).
        jacobian: dz / dy at each point, of shape (m, columns).
        valid: For each column, whether it has a warp, and all of its values lie between the poles.
    """

    right_sides: AnyArray
    jacobian: AnyArray
    valid: AnyArray


class _Rate(NamedTuple):
    """The rate k with 1 + k, 1 - k and 2 artanh k, all free of cancellation."""

    k: AnyArray
    one_plus: AnyArray
    one_minus: AnyArray
    log_ratio: AnyArray


def _rate_of(stretch: AnyArray) -> _Rate:
    xp = backend.namespace(stretch)
    elementary = accurate.functions(xp)
    k = xp.sqrt(xp.maximum(-elementary.expm1(stretch), LEAST_SQUARED_RATE))
    one_minus = elementary.exp(xp.minimum(stretch, 0)) / (1 + k)
    return _Rate(k, 1 + k, one_minus, elementary.log1p(2 * k / one_minus))


def value_range(y: AnyArray, present: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return each column's least and greatest value among those that are present.

    The right sides y have shape (blocks, m, columns), and `present` has shape (blocks, m).
    """
    xp = backend.namespace(y, present)
    has_value = present[0]
    first_value = y[0, xp.argmax(has_value)]
    values = xp.where(has_value[:, None], y[0], first_value)
    return values.min(axis=0), values.max(axis=0)


def spanning_warp(y: AnyArray, present: AnyArray, skew: AnyArray, stretch: AnyArray) -> OutputWarp:
    """Return, for each column, the warp with this skew and stretch between its own extremes."""
    low, high = value_range(y, present)
    zeros = backend.namespace(low, skew).zeros_like(low)
    return OutputWarp(low, high, skew + zeros, stretch + zeros)


def warp_values(y: AnyArray, present: AnyArray, warp: OutputWarp) -> WarpedValues:
    """Warp right sides (blocks, m, columns): the values to z, and derivatives by the chain rule.

    The result is finite in missing observations and in columns that are not valid.
    """
    xp = backend.namespace(y, present, warp)
    elementary = accurate.functions(xp)
    rate = _rate_of(warp.stretch)
    width = warp.width
    values = xp.where(present[0, :, None], y[0], warp.low)
    skew_factor = elementary.exp(warp.skew)
    from_low = (values - warp.low) / width * skew_factor
    from_high = (warp.high - values) / width

    # Exchanging p and q changes the sign of z. With the larger first, log1p loses no digits.
    is_positive = from_low > from_high
    far = xp.where(is_positive, from_low, from_high)
    near = xp.where(is_positive, from_high, from_low)
    between_poles = rate.one_minus * far + rate.one_plus * near > 0
    valid = warp.exists & between_poles.all(axis=0)
    far = xp.where(valid, far, 1)
    near = xp.where(valid, near, 1)
    numerator = rate.one_plus * far + rate.one_minus * near
    denominator = rate.one_minus * far + rate.one_plus * near
    sign = xp.where(is_positive, 1, -1)
    z = sign * elementary.log1p(2 * rate.k * (far - near) / denominator) / rate.log_ratio

    jacobian = 4 * rate.k / rate.log_ratio * (skew_factor / numerator) / denominator / width
    derivatives = xp.where(present[1:, :, None], y[1:], 0) * jacobian
    return WarpedValues(xp.concatenate([z[None], derivatives]), jacobian, valid)


def warp_between_extremes(
    y: AnyArray, present: AnyArray, skew: AnyArray, stretch: AnyArray, wanted: AnyArray | bool
) -> tuple[OutputWarp, WarpedValues]:
    """Warp right sides by their `spanning_warp`, in which they meet no pole, and return it too.

    Where the values are all equal, or no warp is `wanted`, they stay as they are and the warp is
    zeros.
    """
    xp = backend.namespace(y, present, skew, stretch, wanted)
    warp = spanning_warp(y, present, skew, stretch)
    warp = OutputWarp.from_array(xp.where(wanted & warp.exists, warp.to_array(), 0))
    warped = warp_values(y, present, warp)
    return warp, warped._replace(
        right_sides=xp.where(warp.exists, warped.right_sides, y),
        jacobian=xp.where(warp.exists, warped.jacobian, 1),
    )


def unwarp_values(z: AnyArray, warp: OutputWarp) -> AnyArray:
    """Return y - low for warped values z. Adding `low` here would lose the digits of small values.

    With g = exp(2 z artanh k) - 1, p is to q as 2 k + (1 + k) g is to 2 k - (1 - k) g, and

        y - low = (high - low) p / (p + exp(skew) q).
    """
    xp = backend.namespace(z, warp)
    elementary = accurate.functions(xp)
    rate = _rate_of(warp.stretch)
    growth = elementary.expm1(xp.clip(z * rate.log_ratio, -_MAX_EXPONENT, _MAX_EXPONENT))
    from_low = 2 * rate.k + growth * rate.one_plus
    from_high = 2 * rate.k - growth * rate.one_minus
    total = xp.maximum(from_low + from_high * elementary.exp(warp.skew), xp.abs(from_low) / _REACH)
    return (warp.high - warp.low) * (from_low / total)


def predict_values(z: AnyArray, warp: OutputWarp) -> AnyArray:
    """Return y for warped values z, or z itself where there is no warp.

    Only real outputs have a warp, though they may be packed beside complex ones.
    """
    xp = backend.namespace(z, warp)
    return xp.where(warp.exists, warp.low + unwarp_values(z.real, warp), z)
