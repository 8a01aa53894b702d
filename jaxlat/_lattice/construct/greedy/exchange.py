"""Exchanging points of a subsample to lower the condition number of G = L* L.

An exchange raises log det(G - l I) + log det(u I - G), for barriers l and u just outside the
spectrum, and so pushes both ends of the spectrum inwards. Adding or removing a row a multiplies
such a determinant by 1 +- a (G - barrier I)^-1 a*.
"""

import numpy as np

from jaxlat._core.progress import progress_bar
from jaxlat._lattice.construct.greedy.rows import Rows
from jaxlat._lattice.construct.greedy.shortlist import first_largest, shortlist_of

# By experiment. The barriers are these multiples of the extreme eigenvalues, one pair a sweep.
# Moving them keeps the exchanges from stalling.
_BARRIERS = [(0.95, 1.03), (0.98, 1.06), (0.9, 1.02), (0.99, 1.04)] * 4
_TRIES = 48  # exchanges in a sweep
_GOOD_ENOUGH = 5.0  # a condition number of L that is not worth the time to lower


def exchanged(rows: Rows, k: np.ndarray) -> np.ndarray:
    """As many points as k, on which L is no worse conditioned."""
    if len(k) == rows.n or len(k) > 2 * rows.width:
        return k
    best, least = k, np.inf
    sweeps = _BARRIERS if rows.real else _BARRIERS[:4]  # complex ones take four times as long
    with progress_bar("exchanging points", total=len(sweeps)) as bar:
        for multiples in [*sweeps, None]:
            matrix = rows.at(k)
            eigenvalues, vectors = np.linalg.eigh(matrix.conj().T @ matrix)
            if not eigenvalues[0] > 0:
                break
            if (condition := (eigenvalues[-1] / eigenvalues[0]) ** 0.5) < least:
                best, least = k, condition
            if multiples is None or condition <= _GOOD_ENOUGH:
                break
            barriers = eigenvalues[[0, -1]] * multiples
            k = _sweep(rows, k, vectors, 1 / (eigenvalues - barriers[:, None]))
            bar.update()
    return best


def _sweep(rows: Rows, k: np.ndarray, vectors: np.ndarray, resolvents: np.ndarray) -> np.ndarray:
    """`resolvents` has the eigenvalues of (G - barrier I)^-1, in one row for each barrier."""
    # The gain from adding a row, linearised about that of the average row.
    slopes = 1 / np.maximum(1 + resolvents.sum(axis=1), 0.1)
    gains = rows.forms((vectors * (slopes @ resolvents)) @ vectors.conj().T)
    gains[k] = -np.inf
    points = np.append(k, shortlist_of(gains))
    rotated = rows.at(points) @ vectors
    inside = np.arange(len(points)) < len(k)
    untried = ~inside
    forms = resolvents @ (np.abs(rotated) ** 2).T
    # Each change to G takes weight * column column* from the matrix of a (G - barrier I)^-1 b*.
    columns = np.zeros((2, 2 * _TRIES, len(points)), rotated.dtype)
    weights = np.zeros((2, 2 * _TRIES))
    for step in range(2 * _TRIES):
        sign = -1 if step % 2 else 1
        factors = np.maximum(1 + sign * forms, 0).prod(axis=0) * (untried if sign > 0 else inside)
        place = int(first_largest(factors))
        if not factors[place] > 0:
            break
        earlier = (weights * columns[:, :, place].conj())[:, None] @ columns
        columns[:, step] = (resolvents * rotated[place].conj()) @ rotated.T - earlier[:, 0]
        weights[:, step] = sign / (1 + sign * forms[:, place])
        forms -= weights[:, step, None] * np.abs(columns[:, step]) ** 2
        inside[place], untried[place] = sign > 0, False
    return points[inside] if inside.sum() == len(k) else k
