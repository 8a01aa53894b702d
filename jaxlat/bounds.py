"""The paper's bounds, as host functions that return Python numbers.

An error bound is on the worst-case L2 error e over the unit ball of the space, not on e^2: the
error for a function f is at most the bound times the norm of f. Theorems are cited by their
numbers in Bartel, Gilbert, Kuo and Sloan, arXiv:2506.07729.
"""

import math

import jax
import numpy as np
import scipy  # loads scipy.fft and scipy.special at their first use

from jaxlat._core.arguments.checks import MAX_FREQUENCIES, as_count, as_number, require_same_dim
from jaxlat._core.arguments.hints import Count, Scalar
from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics.primes import factorise
from jaxlat._core.tracing.modes import compiled, epsilon, host_precision, to_host
from jaxlat._lattice.construct.cross import hyperbolic_cross, reconstructing_set
from jaxlat._lattice.construct.reconstructing import is_reconstructing
from jaxlat._lattice.construct.s_n import host_s_n, require_pair
from jaxlat._lattice.designs.frequencies import (
    Frequencies,
    fingerprints,
    host_residues,
    nonzero_entries,
    require_frequencies,
)
from jaxlat._lattice.designs.lattice import Design, Lattice, lattice_of
from jaxlat._lattice.operators import circulant
from jaxlat._lattice.operators.eigenvalues import extreme_eigenvalue
from jaxlat._lattice.operators.lfft import require_operands
from jaxlat._lattice.spaces.korobov import Korobov, inverse_decay, kernel_diagonal, require_space
from jaxlat._lattice.spaces.weights import Weights

__all__ = [
    "c_lambda",
    "cbc_bound",
    "cg_iterations",
    "classical_bound",
    "computed_bound",
    "korobov_bound",
    "reconstruction_radius",
    "subsample_size",
    "subsampled_bound",
    "tail_sum",
]

# The best lambda is sought on a grid of so many points from 1 / (2 alpha) to 1.
_LAMBDA_GRID = 201
_MAX_S_N = 1 / 4  # Theorem 4.7 needs this, so that B holds h = 0
_LEAST_T = 4.0  # of Theorem 4.5
_MAX_FACTORISED = 2**40  # the largest n whose totient is computed
# The largest 1 / r(h) outside a set of m frequencies is sought in a cross of 8 m + 4096, which
# leaves room for ties.
_CROSS_FACTOR = 8
_CROSS_MARGIN = 4096

_kernel_column = compiled()(circulant.column)


def classical_bound(space: Korobov, lattice: Lattice, radius: Scalar | None = None) -> float:
    """sqrt(1 / M + M S_n), for `fit_classical` on the cross of radius M (Theorem 2.1).

    Args:
        space: The space of the functions.
        lattice: The full lattice that is sampled.
        radius: M. The default is the best, that of `classical_set`, which gives sqrt(2) S_n^(1/4).

    Returns:
        A bound on the worst-case error, which also holds for `fit_kernel` on the lattice.

    >>> space = jl.Korobov(1, jl.ProductWeights([0.5, 0.5]))
    >>> round(jl.bounds.classical_bound(space, jl.Lattice(4099, [1, 1588])), 3)
    0.135
    """
    s_n = host_s_n(space, lattice, "classical_bound")
    radius = s_n**-0.5 if radius is None else as_number(radius, "radius")
    if radius <= 0:
        raise ValueError(f"radius must be positive, but is {radius}")
    return math.sqrt(1 / radius + radius * s_n)


def reconstruction_radius(space: Korobov, lattice: Lattice) -> float:
    """1 / (2 sqrt(S_n)), the radius in Corollary 3.4.

    Args:
        space: Gives r.
        lattice: Gives S_n.

    Returns:
        A radius whose hyperbolic cross the lattice does not alias.

    >>> space = jl.Korobov(1, jl.ProductWeights([0.5, 0.5]))
    >>> round(jl.bounds.reconstruction_radius(space, jl.Lattice(4099, [1, 1588])), 1)
    54.9
    """
    return 0.5 * host_s_n(space, lattice, "reconstruction_radius") ** -0.5


def subsample_size(frequencies: Count | Frequencies, failure_probability: Scalar = 0.05) -> int:
    """|J| = ceil(12 |B| (ln |B| + t)), the number of points in Lemma 4.4 and Theorem 4.5.

    Args:
        frequencies: The set B, or its size.
        failure_probability: Gives t = max(4, ln(3 / failure_probability)).

    Returns:
        A size for ``subsample(..., replace=True)``, at which `subsampled_bound` and `korobov_bound`
        fail with less than that probability.

    >>> jl.bounds.subsample_size(41)
    3842
    """
    size = len(frequencies) if isinstance(frequencies, Frequencies) else frequencies
    size = as_count(size, "the number of frequencies")
    return math.ceil(12 * size * (math.log(size) + _compute_t(failure_probability)))


def _compute_t(failure_probability: object) -> float:
    """Return the least t >= 4 at which the paper's bound 3 exp(-t) is within this probability."""
    probability = as_number(failure_probability, "failure_probability")
    if not 0 < probability < 1:
        raise ValueError(f"failure_probability must lie in (0, 1), but is {failure_probability}")
    return max(_LEAST_T, math.log(3 / probability))


def tail_sum(space: Korobov, freqs: Frequencies) -> float:
    """The sum of 1 / r(h) over all h outside a set, as in Theorems 4.5 and 4.7.

    Args:
        space: Gives r.
        freqs: The set.

    Returns:
        K(0, 0) less the terms inside the set, rounded up.

    >>> space = jl.Korobov(1, jl.ProductWeights([1.0]))
    >>> round(jl.bounds.tail_sum(space, jl.Frequencies.from_array([[0]])), 4)  # pi^2 / 3
    3.2899
    """
    require_space(space)
    require_frequencies(freqs, allow_empty=True)
    require_same_dim(space=space, freqs=freqs)
    space, freqs = to_host((space, freqs), "tail_sum")
    with host_precision():
        total = float(kernel_diagonal(space))
    inside = math.fsum(_host_inverse_decay(space, freqs))
    # The rounding error of K(0, 0) grows with the number of its factors.
    rounding = (4 + space.dim) * epsilon(np.float64) * total
    return max(total - inside, 0) + rounding


def _host_inverse_decay(space: Korobov, freqs: Frequencies) -> np.ndarray:
    """Return 1 / r(h) for each frequency, in float64."""
    with host_precision():
        return np.asarray(inverse_decay(space, *nonzero_entries(freqs)))


def subsampled_bound(space: Korobov, lattice: Lattice) -> float:
    """sqrt(14 sqrt(S_n) + 7 tail_sum(B) / |B|), for B = `reconstructing_set` (Theorem 4.7).

    Args:
        space: The space of the functions.
        lattice: A lattice with S_n <= 1/4.

    Returns:
        A bound on the worst-case error of least squares on B, from `subsample_size` independent
        draws and with the probability given there. A default `subsample` has too few points.

    >>> space = jl.Korobov(1, jl.ProductWeights([0.5, 0.5]))
    >>> round(jl.bounds.subsampled_bound(space, jl.Lattice(4099, [1, 1588])), 2)
    0.6
    """
    s_n, freqs = _build_set_b(space, lattice, "subsampled_bound")
    return math.sqrt(14 * math.sqrt(s_n) + 7 * tail_sum(space, freqs) / len(freqs))


def _build_set_b(space: Korobov, lattice: Lattice, caller: str) -> tuple[float, Frequencies]:
    """Return S_n and the set B of Theorem 4.7, or raise an error if the theorem does not apply."""
    s_n = host_s_n(space, lattice, caller)
    if s_n > _MAX_S_N:
        raise ValueError(
            f"{caller} needs S_n <= 1/4, but S_n = {s_n:.3g}: use a larger lattice, "
            "or computed_bound"
        )
    return s_n, reconstructing_set(space, lattice)


def c_lambda(space: Korobov, lam: Scalar) -> float:
    """C = sum_u max(1, |u|) gamma_u^lam (2 zeta(2 alpha lam))^|u|, the constant of Theorem 5.1.

    For SPOD weights the power is taken inside the sum that defines gamma_u. That is exact at
    ``lam=1`` and larger below, so the bounds built on it still hold.

    Args:
        space: Gives alpha and the weights.
        lam: A number above 1 / (2 alpha) and at most 1.

    Returns:
        C, or infinity if it overflows.

    >>> round(jl.bounds.c_lambda(jl.Korobov(1, jl.ProductWeights([1.0])), 1), 4)  # 1 + pi^2 / 3
    4.2899
    """
    lams = _list_lambdas(space, as_number(lam, "lam"), allow_one=True)
    return float(_compute_c_lambdas(space, lams)[0])


def _list_lambdas(space: Korobov, lam: object, allow_one: bool) -> np.ndarray:
    """Return the given lambda after a check, or for None a grid from which to take the best."""
    require_space(space)
    least = 0.5 / space.alpha
    if lam is None:
        grid = np.linspace(least, 1, _LAMBDA_GRID)
        return grid[1:] if allow_one else grid[1:-1]
    is_inside = least < as_number(lam, "lam") < 1
    if not (is_inside or (allow_one and lam == 1)):
        end = "at most" if allow_one else "below"
        raise ValueError(f"lam must be above 1/(2 alpha) = {least:.4g} and {end} 1, but is {lam}")
    return np.array([lam], float)


def _compute_c_lambdas(space: Korobov, lams: np.ndarray) -> np.ndarray:
    """Return `c_lambda` for each lambda, with infinity where it overflows."""
    weights = to_host(space.weights, "c_lambda")
    factors = 2 * scipy.special.zeta(2 * space.alpha * lams)
    with host_precision():
        values = _sum_over_supports(weights, lams, factors)
    return np.nan_to_num(np.asarray(values), nan=np.inf, posinf=np.inf)


@compiled()
def _sum_over_supports(weights: Weights, lams: AnyArray, factors: AnyArray) -> jax.Array:
    """Return sum_u max(1, |u|) gamma_u^lam w^|u| for each pair of a lambda and a factor w.

    Since |u| w^|u| is w times the derivative of w^|u|, that is

        1 + w d/dw sum_u gamma_u^lam w^|u|.
    """

    def sum_one(pair: tuple[jax.Array, jax.Array]) -> jax.Array:
        lam, factor = pair
        powered = jax.tree.map(lambda leaf: leaf**lam, weights)

        def subset_sum(w: jax.Array) -> jax.Array:
            return powered._subset_sum(lambda _: w, None, ())

        return 1 + factor * jax.jacfwd(subset_sum)(factor)

    return jax.lax.map(sum_one, (lams, factors))


def cbc_bound(space: Korobov, n: Count, lam: Scalar | None = None) -> float:
    """((2^(4 alpha lam + 1) + 1) C^2 / phi(n))^(1 / lam), where C is `c_lambda` (Theorem 5.1).

    The bound is proved for another CBC construction, so a vector this good exists. `cbc` follows
    a simpler rule, for which it is observed and not proved.

    Args:
        space: Gives alpha and the weights.
        n: The number of points, whose Euler totient is phi(n).
        lam: A number above 1 / (2 alpha) and at most 1. The default is the best on a grid.

    Returns:
        A bound on S_n.

    >>> space = jl.Korobov(1, jl.ProductWeights([0.5, 0.5]))
    >>> bool(jl.s_n(space, jl.cbc(space, 4099)) < jl.bounds.cbc_bound(space, 4099))
    True
    """
    lams = _list_lambdas(space, lam, allow_one=True)
    n = as_count(n, "n", least=2, most=_MAX_FACTORISED)
    totient = math.prod((p - 1) * p ** (exponent - 1) for p, exponent in factorise(n).items())
    tau = 2 ** (4 * space.alpha * lams + 1) + 1
    with np.errstate(over="ignore"):
        bounds = (tau * _compute_c_lambdas(space, lams) ** 2 / totient) ** (1 / lams)
    return float(np.min(bounds))


def korobov_bound(
    space: Korobov, lattice: Lattice, lam: Scalar | None = None, failure_probability: Scalar = 0.05
) -> float:
    """`subsampled_bound` in terms of |J| alone, which shows the rate (Theorem 5.3, Corollary 5.4).

    Its square is 7 (1 + C^(1/lam) g^(-1/(2 alpha lam)) lam / (1 - lam)) times
    (13 C (ln |J| + t) / |J|)^(1 / (2 alpha lam^2)), where C is `c_lambda` and g is the largest
    weight of a single coordinate.

    Args:
        space: The space of the functions.
        lattice: A lattice with n >= 7 and S_n <= 1/4.
        lam: A number strictly between 1 / (2 alpha) and 1. The default is the best on a grid.
        failure_probability: Gives t and |J|, as in `subsample_size`.

    Returns:
        A bound on the worst-case error, under the conditions of `subsampled_bound`.

    >>> space, lattice = jl.Korobov(1, jl.ProductWeights([0.5, 0.5])), jl.Lattice(4099, [1, 1588])
    >>> jl.bounds.korobov_bound(space, lattice) > jl.bounds.subsampled_bound(space, lattice)
    True
    """
    lams = _list_lambdas(space, lam, allow_one=False)
    t = _compute_t(failure_probability)
    require_pair(space, lattice)
    as_count(lattice.n, "the lattice's n", least=7)
    _, freqs = _build_set_b(space, lattice, "korobov_bound")
    size = subsample_size(freqs, failure_probability)
    # The weight of coordinate j alone is 1 / r(h) at the unit vector h = e_j.
    coordinates = np.arange(space.dim)[None]
    with host_precision():
        single_weights = inverse_decay(to_host(space), coordinates, np.ones_like(coordinates))
        g = np.max(np.asarray(single_weights))
    constants = _compute_c_lambdas(space, lams)
    power = 0.5 / (space.alpha * lams)
    with np.errstate(over="ignore", divide="ignore"):
        tail = constants ** (1 / lams) * g**-power * lams / (1 - lams)
        decay = (13 * constants * (math.log(size) + t) / size) ** (power / lams)
        return math.sqrt(np.min(7 * (1 + tail) * decay))


def cg_iterations(condition: Scalar, tol: Scalar) -> int:
    """The least i with 2 ((sqrt(k) - 1) / (sqrt(k) + 1))^i <= tol (Theorem 6.1).

    Args:
        condition: The condition number k. With `subsample_size` points, that of the Gram matrix is
            at most 3 with high probability (Lemma 4.4).
        tol: The factor by which the energy norm of the error must fall.

    Returns:
        A number of steps that is enough for CG in exact arithmetic.

    >>> jl.bounds.cg_iterations(3, 1e-8)
    15
    """
    k = as_number(condition, "condition")
    if k < 1:
        raise ValueError(f"condition must be at least 1, but is {condition}")
    factor = as_number(tol, "tol")
    if not 0 < factor < 1:
        raise ValueError(f"tol must lie in (0, 1), but is {tol}")
    if k == 1:
        return 1
    # This is log((sqrt(k) + 1) / (sqrt(k) - 1)), without cancellation for k near 1 or very large.
    rate = math.log1p(2 * (k**0.5 + 1) / (k - 1))
    return math.ceil(math.log(2 / factor) / rate)


def computed_bound(space: Korobov, design: Design, freqs: Frequencies) -> float:
    """sqrt(sup_{h outside} 1 / r(h) + ||Phi||^2 / sigma_min(L)^2), for any design (Theorem 4.3).

    Above 2048 points or frequencies the two eigenvalues come from Lanczos iterations.

    Args:
        space: The space of the functions.
        design: A `Lattice` or a `Subsample`, however it was chosen.
        freqs: The frequencies of the fit.

    Returns:
        A bound on the worst-case error of least squares on these very points, with no probability
        of failure. It is infinite if they do not determine the fit.

    >>> space, lattice = jl.Korobov(1, jl.ProductWeights([0.5, 0.5])), jl.Lattice(4099, [1, 1588])
    >>> design = jl.subsample(jax.random.key(0), lattice)
    >>> jl.bounds.computed_bound(space, design, jl.reconstructing_set(space, lattice)) < 0.25
    True
    """
    require_space(space)
    require_operands(design, freqs)
    require_same_dim(space=space, design=design)
    space, design, freqs = to_host((space, design, freqs), "computed_bound")
    lattice = lattice_of(design)
    if not is_reconstructing(lattice, freqs):
        return math.inf
    n = lattice.n
    residues = host_residues(n, lattice.z, *nonzero_entries(freqs))
    tail_eigenvalues = _compute_tail_eigenvalues(space, lattice, freqs, residues)
    if isinstance(design, Lattice):
        phi_squared = tail_eigenvalues.max()
        sigma_squared = float(n)
    else:
        # Phi Phi* and L* L are both principal submatrices of circulant matrices.
        k = np.asarray(design.indices)
        gram_eigenvalues = n * np.bincount(k, minlength=n)
        phi_squared = extreme_eigenvalue(tail_eigenvalues, k, largest=True)
        sigma_squared = extreme_eigenvalue(gram_eigenvalues, -residues % n, largest=False)
    if not sigma_squared > 0:
        return math.inf
    return math.sqrt(_find_largest_outside(space, freqs) + phi_squared / sigma_squared)


def _compute_tail_eigenvalues(
    space: Korobov, lattice: Lattice, freqs: Frequencies, residues: np.ndarray
) -> np.ndarray:
    """Return the eigenvalues of Phi Phi* on the full lattice, rounded up.

    That is the kernel matrix without the terms of the set. It is circulant, and its eigenvalue m is

        n sum 1 / r(h), over the h outside the set with <h, z> = m mod n.
    """
    with host_precision():
        column = np.asarray(_kernel_column(space, lattice))
    eigenvalues = scipy.fft.fft(column).real
    eigenvalues[residues] -= lattice.n * _host_inverse_decay(space, freqs)
    rounding = 4 * epsilon(np.float64) * np.linalg.norm(column)  # of the FFT
    return np.maximum(eigenvalues, 0) + rounding


def _find_largest_outside(space: Korobov, freqs: Frequencies) -> float:
    """Return sup 1 / r(h) over h outside the set, or a bound if very many frequencies tie."""
    size = min(_CROSS_FACTOR * len(freqs) + _CROSS_MARGIN, MAX_FREQUENCIES)
    cross = to_host(hyperbolic_cross(space, size=size))
    if len(cross) == 0:
        return tail_sum(space, freqs)
    is_outside = ~np.isin(_hash_frequencies(cross), _hash_frequencies(freqs))
    terms = _host_inverse_decay(space, cross)
    return float(np.max(terms[is_outside], initial=terms.min()))


def _hash_frequencies(freqs: Frequencies) -> np.ndarray:
    return fingerprints(
        np.asarray(nonzero_entries(freqs).coordinates), np.asarray(nonzero_entries(freqs).entries)
    )
