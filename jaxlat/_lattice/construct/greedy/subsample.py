"""`greedy_subsample`: each point is taken where the earlier ones leave the most variance.

Both targets define a Gaussian process on the lattice, and the method is a pivoted Cholesky
factorisation of its covariance. It goes in rounds: score all candidates, draw up a shortlist, and
pivot within it.
"""

import math

import numpy as np

from jaxlat._core.arguments.checks import MAX_POINTS, as_count, require_same_dim, require_type
from jaxlat._core.arguments.hints import Count
from jaxlat._core.linalg.dense import MAX_DENSE
from jaxlat._core.progress import progress_bar
from jaxlat._core.tracing.modes import to_host
from jaxlat._lattice.construct.greedy.exchange import exchange_points
from jaxlat._lattice.construct.greedy.processes import FourierProcess, KernelProcess, Process
from jaxlat._lattice.construct.greedy.rows import Rows
from jaxlat._lattice.construct.greedy.shortlist import draw_shortlist, find_largest
from jaxlat._lattice.construct.reconstructing import is_reconstructing
from jaxlat._lattice.designs.frequencies import Frequencies, require_frequencies
from jaxlat._lattice.designs.lattice import Lattice, Subsample, require_lattice
from jaxlat._lattice.spaces.korobov import Korobov, require_space

# By experiment, shorter rounds cost time and give no better points.
_LONGEST_ROUND = 64
# A round ends before it would take a point with less than this fraction of the largest variance.
_LEAST_FRACTION = 0.7
# The points for each frequency that an error message recommends.
_ADVISED_OVERSAMPLING = 1.25


def greedy_subsample(lattice: Lattice, target: Frequencies | Korobov, size: Count) -> Subsample:
    """`size` points of a lattice, chosen one by one for a fit. It runs on the host, with no key.

    With J the points so far, the next point x nearly maximises

        P(x)^2 = K(x, x) - K(x, J) (K(J, J) + e I)^-1 K(J, x),

    where e is tiny. For a space, K is its kernel and P the worst-case error of `fit_kernel` at x:
    this is the P-greedy rule (De Marchi, Schaback and Wendland, 2005). For a set of frequencies,
    K(x, y) = sum_h exp(2 pi i <h, x - y>). The rule is then a pivoted QR factorisation of L* until
    there are as many points as frequencies, and afterwards takes the point of largest leverage.
    Last, points are exchanged to lower the condition number of L for `fit_least_squares`.

    For frequencies every point of the lattice is a candidate. For a space the candidates are
    32 * size points from all over the lattice, or all of a smaller lattice. The result carries no
    guarantee beforehand, but `bounds.computed_bound` bounds the error of least squares on it.

    Args:
        lattice: The full lattice. Its shift does not affect the choice.
        target: At most 8192 `Frequencies` that the lattice does not alias, or a `Korobov` space.
        size: The number of points: at least ``len(target)`` for frequencies, where a quarter more
            is enough, and at most 8192 for a space.

    Returns:
        A `Subsample` of distinct points. For a space they are in the order in which they were
        chosen, so the first of them are a good design too.

    >>> space = jl.Korobov(1, jl.ProductWeights([0.5, 0.5]))
    >>> lattice = jl.Lattice(4099, [1, 1588])
    >>> freqs = jl.reconstructing_set(space, lattice)
    >>> design = jl.greedy_subsample(lattice, freqs, 52)
    >>> len(freqs), jl.bounds.computed_bound(space, design, freqs) < 1
    (41, True)
    """
    require_lattice(lattice)
    require_type(target, Frequencies | Korobov, "target", "a Frequencies or a Korobov space")
    require_same_dim(lattice=lattice, target=target)
    size = as_count(size, "size", most=MAX_POINTS)
    if size > lattice.n:
        raise ValueError(
            f"size = {size} is more than the lattice's {lattice.n} points: lower it, or use a "
            "larger lattice"
        )
    lattice_on_host, target = to_host((lattice, target), "greedy_subsample")
    if isinstance(target, Korobov):
        _check_space(target, size)
        process = KernelProcess(lattice_on_host, target, size)
        return Subsample(lattice, _choose_points(process, size))
    _check_frequencies(lattice_on_host, target, size)
    rows = Rows(lattice_on_host, target)
    indices = _choose_points(FourierProcess(rows), size)
    return Subsample(lattice, exchange_points(rows, indices))


def _check_space(space: Korobov, size: int) -> None:
    """Raise an error unless `size` points can be chosen for this space."""
    require_space(space)
    if size > MAX_DENSE:
        raise ValueError(
            f"size must be at most {MAX_DENSE:,} for a space, as a dense kernel matrix is "
            f"factorised, but is {size:,}. Use subsample for more points"
        )


def _check_frequencies(lattice: Lattice, target: Frequencies, size: int) -> None:
    """Raise an error unless `size` points of the lattice can determine a fit on `target`."""
    require_frequencies(target)
    if len(target) > MAX_DENSE:
        raise ValueError(
            f"target may have at most {MAX_DENSE:,} frequencies, as their Gram matrix is stored, "
            f"but has {len(target):,}. Use subsample for more"
        )
    if size < len(target):
        raise ValueError(
            f"size = {size} points cannot determine {len(target)} frequencies: raise it to about "
            f"{math.ceil(_ADVISED_OVERSAMPLING * len(target))}, or use fewer frequencies"
        )
    if not is_reconstructing(lattice, target):
        raise ValueError(
            "the lattice aliases target, so no subsample determines the fit: use a larger "
            "lattice, such as reconstructing_lattice(target), or fewer frequencies"
        )


def _choose_points(process: Process, size: int) -> np.ndarray:
    """Return the lattice indices of `size` points, in the order in which they are chosen."""
    taken = np.zeros(len(process.candidates), bool)
    order: list[int] = []
    with progress_bar("choosing points", total=size) as bar:
        while len(order) < size:
            variances = np.where(taken, -np.inf, np.maximum(process.variances(), 0))
            shortlist = draw_shortlist(variances)
            count = min(_LONGEST_ROUND, size - len(order))
            chosen, factor = _choose_pivots(process, shortlist, variances[shortlist], count)
            process.observe(process.candidates[chosen], factor)
            taken[chosen] = True
            order.extend(chosen)
            bar.update(len(chosen))
    return process.candidates[order]


def _choose_pivots(
    process: Process, shortlist: np.ndarray, variances: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Run one round: from 1 to `count` steps of a pivoted Cholesky factorisation on the shortlist.

    With C the covariance, step s takes the point p of largest variance and the column

        c = C[:, p] - sum_{t < s} f_t conj(f_t[p]) + noise e_p,    f_s = c / sqrt(c[p]),

    and lowers the variances by |f_s|^2.

    Returns:
        The indices of the pivots among the candidates, and the lower Cholesky factor of their
        covariance with noise.
    """
    covariance_with = process.covariances(process.candidates[shortlist])
    # Variances only fall, so the largest at the start bounds those outside the shortlist.
    least = _LEAST_FRACTION * variances.max() - process.noise
    columns: np.ndarray = np.zeros((count, len(shortlist)), process.dtype)
    pivots: list[int] = []
    while len(pivots) < count and variances.max() >= least:
        step = len(pivots)
        pivot = int(find_largest(variances))
        column = covariance_with(pivot) - columns[:step, pivot].conj() @ columns[:step]
        column[pivot] = max(column[pivot].real, 0) + process.noise
        columns[step] = column / np.sqrt(column[pivot].real)
        pivots.append(pivot)
        variances = np.maximum(variances - np.abs(columns[step]) ** 2, 0)
        variances[pivots] = -np.inf
    return shortlist[pivots], np.tril(columns[: len(pivots), pivots].T)
