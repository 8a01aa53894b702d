"""Sums over the points of a subsample for any number of terms, from one FFT of its lattice.

The points are t_k = k z / n + shift in torus coordinates. On a range u = cos(2 pi t), and so
T_l(u) = cos(2 pi l t). Without laws or an input warp, every factor is therefore a cosine in t,
delayed by a quarter of a period if it is a sine:

    factor(t_k) = sqrt(2) Re(phase exp(-2 pi i k step / n)),
    step = l z_j mod n,    phase = exp(-2 pi i (l shift_j - sine / 4)).

As 2 cos(a) cos(b) = cos(a + b) + cos(a - b), a term of r factors is a sum of 2^(r-1) such waves,
whose steps add or subtract. With the discrete Fourier transform Y of the data y,

    sum_k y_k term(t_k) = 2^(1 - r/2) Re sum_waves phase Y[step].
"""

import numpy as np

from jaxlat._core.numerics import fft
from jaxlat._lattice.designs.lattice import Subsample
from jaxlat._surrogate.basis.evaluation import IndexedTerms
from jaxlat._surrogate.basis.terms import coordinate_of, degree_of, is_sine


def lattice_sums(design: Subsample, indexed: IndexedTerms, columns: np.ndarray) -> np.ndarray:
    """Sum each term times each real column (m, columns) over the design's points, on the host."""
    n = design.lattice.n
    z = np.asarray(design.lattice.z)
    shift = np.asarray(design.lattice.shift)
    on_lattice = np.zeros((n, columns.shape[1]))
    on_lattice[design.indices] = columns
    spectrum = fft.half_spectrum(on_lattice)

    factors = np.asarray(indexed.factors)
    degrees = degree_of(factors).astype(np.int64)
    coordinates = coordinate_of(factors)
    steps = degrees * z[coordinates] % n
    phases = np.exp(-2j * np.pi * (degrees * shift[coordinates] % 1 - is_sine(factors) / 4))

    orders = np.count_nonzero(indexed.factor_indices, axis=0)
    sums = np.zeros((len(indexed), columns.shape[1]))
    sums[orders == 0] = spectrum[0].real
    for order in np.unique(orders[orders > 0]):
        members = np.flatnonzero(orders == order)
        slots = indexed.factor_indices[:order, None, members]
        # Both have the shape (waves, members), and each further factor doubles the waves.
        wave_steps = steps[slots[0]]
        amplitudes = 2 ** (1 - order / 2) * phases[slots[0]]
        for slot in slots[1:]:
            wave_steps = np.vstack([wave_steps + steps[slot], wave_steps - steps[slot]])
            amplitudes = np.vstack([amplitudes * phases[slot], amplitudes * phases[slot].conj()])
        wave_steps %= n
        # Only half of Y is stored, as Y[n - step] is the conjugate of Y[step].
        np.conj(amplitudes, out=amplitudes, where=wave_steps > n // 2)
        entries = np.take(spectrum, np.minimum(wave_steps, n - wave_steps), axis=0)
        sums[members] = np.einsum("wt,wtc->tc", amplitudes, entries).real
    return sums
