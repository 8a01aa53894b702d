"""Exchanging points of a subsample to lower the condition number of G = L* L.

An exchange raises the potential

    log det(G - l I) + log det(u I - G),

for barriers l and u just outside the spectrum, and so pushes both ends of the spectrum inwards. By
the matrix determinant lemma, adding or removing a row a multiplies each determinant by

    1 +- a R a*,    with the resolvent R = (G - barrier I)^-1.
"""

import numpy as np

from jaxlat._core.progress import progress_bar
from jaxlat._lattice.construct.greedy.rows import Rows
from jaxlat._lattice.construct.greedy.shortlist import draw_shortlist, find_largest

# By experiment. The barriers are these multiples of the extreme eigenvalues, one pair a sweep.
# Moving them keeps the exchanges from stalling.
_BARRIER_CYCLE = [(0.95, 1.03), (0.98, 1.06), (0.9, 1.02), (0.99, 1.04)]
_REAL_CYCLES = 4  # complex rows get one cycle, as a sweep takes four times as long
_TRIES = 48  # exchanges in a sweep
_GOOD_ENOUGH = 5.0  # a condition number of L that is not worth the time to lower
_LEAST_FACTOR = 0.1  # keeps the logarithm of a determinant's factor away from its pole


def exchange_points(rows: Rows, k: np.ndarray) -> np.ndarray:
    """Return as many lattice indices as k, on which L is no worse conditioned."""
    if len(k) == rows.n or len(k) > 2 * rows.width:
        return k
    best = k
    best_condition = np.inf
    sweeps = _BARRIER_CYCLE * _REAL_CYCLES if rows.real else _BARRIER_CYCLE
    with progress_bar("exchanging points", total=len(sweeps)) as bar:
        for sweep in range(len(sweeps) + 1):  # the last pass only judges the last sweep
            matrix = rows.at(k)
            eigenvalues, vectors = np.linalg.eigh(matrix.conj().T @ matrix)
            if not eigenvalues[0] > 0:
                break
            condition = (eigenvalues[-1] / eigenvalues[0]) ** 0.5
            if condition < best_condition:
                best = k
                best_condition = condition
            if sweep == len(sweeps) or condition <= _GOOD_ENOUGH:
                break
            barriers = eigenvalues[[0, -1]] * sweeps[sweep]
            k = _sweep(rows, k, vectors, 1 / (eigenvalues - barriers[:, None]))
            bar.update()
    return best


def _sweep(rows: Rows, k: np.ndarray, vectors: np.ndarray, resolvents: np.ndarray) -> np.ndarray:
    """Add a point and remove one in turn, each time the best for the potential.

    By the Sherman-Morrison formula, adding (s = 1) or removing (s = -1) the row a changes R by

        -s R a* a R / (1 + s a R a*).

    Args:
        rows: The rows of L.
        k: The lattice indices of the subsample.
        vectors: The eigenvectors of G.
        resolvents: The eigenvalues of R, in one row for each of the two barriers.

    Returns:
        The new indices, or k if the sweep ended between an addition and a removal.
    """
    # The gain from adding a row, linearised about that of the average row.
    derivatives = 1 / np.maximum(1 + resolvents.sum(axis=1), _LEAST_FACTOR)
    gains = rows.quadratic_forms((vectors * (derivatives @ resolvents)) @ vectors.conj().T)
    gains[k] = -np.inf
    points = np.append(k, draw_shortlist(gains))
    rotated = rows.at(points) @ vectors
    inside = np.arange(len(points)) < len(k)
    untried = ~inside
    forms = resolvents @ (np.abs(rotated) ** 2).T  # a R a*, for each barrier and point
    # Each step takes weight * column column* from the matrix of a R b* over all pairs of points.
    steps = 2 * _TRIES
    columns = np.zeros((len(resolvents), steps, len(points)), rotated.dtype)
    weights = np.zeros((len(resolvents), steps))
    for step in range(steps):
        adding = step % 2 == 0
        sign = 1 if adding else -1
        allowed = untried if adding else inside
        factors = np.where(allowed, np.maximum(1 + sign * forms, 0).prod(axis=0), 0)
        index = int(find_largest(factors))
        if not factors[index] > 0:
            break
        earlier = (weights * columns[:, :, index].conj())[:, None] @ columns
        columns[:, step] = (resolvents * rotated[index].conj()) @ rotated.T - earlier[:, 0]
        weights[:, step] = sign / (1 + sign * forms[:, index])
        forms -= weights[:, step, None] * np.abs(columns[:, step]) ** 2
        inside[index] = adding
        untried[index] = False
    return points[inside] if np.count_nonzero(inside) == len(k) else k
