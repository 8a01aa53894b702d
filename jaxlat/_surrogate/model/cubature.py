"""A fixed rule for expectations under a domain's law, where no formula gives them.

The points are those of a scrambled Sobol' sequence, at equal weights unless an input has a
distribution. The normal scores z of such inputs are drawn s times wider than they are, and weighted
by the ratio of the densities,

    w = prod_j s exp(-z_j^2 (1 - 1 / s^2) / 2),    s^2 = 1 + 2 / (number of distributions),

as moments depend on tails that the points would otherwise not reach. On exp(w . z) that cut the
variance's error five times or more where the tails are long. The rule has 2 d coordinates, and so
gives pairs of independent points.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.typing import DTypeLike

from jaxlat._core.backend import AnyArray
from jaxlat._surrogate.domain.chart import Chart
from jaxlat._surrogate.domain.laws import SCORES

TILE_POINTS = 64
MOST_POINTS = 2**15
_BITS = 30


class Rule(NamedTuple):
    """The points as integers of `_BITS` bits, from which a tile of them is made when it is needed.

    The sequence is linear in the bits of a point's index. So point i of tile t is
    ``starts[t] ^ offsets[i]``.

    Attributes:
        starts: The first point of each tile, of shape (tiles, 2, d).
        offsets: Of shape (TILE_POINTS, 2, d).
    """

    starts: AnyArray
    offsets: AnyArray


@functools.lru_cache(maxsize=4)
def build_rule(dim: int) -> Rule:
    """Build the rule on the host. Its first 2^k points are also a rule, for every k."""
    from scipy.stats import qmc

    sequence = qmc.Sobol(2 * dim, bits=_BITS, seed=0)

    def draw_tile() -> np.ndarray:
        integers = (sequence.random(TILE_POINTS) * 2**_BITS).astype(np.int32)
        return integers.reshape(TILE_POINTS, 2, dim)

    first = draw_tile()
    later_starts = [draw_tile()[0].copy() for _ in range(1, MOST_POINTS // TILE_POINTS)]
    return Rule(np.stack([first[0], *later_starts]), first ^ first[0])


def place_points(chart: Chart, integers: AnyArray, dtype: DTypeLike) -> tuple[Array, Array]:
    """Map points (m, d) of the rule to reference coordinates (d, m), and give their weights (m,).

    The weights are right up to a common factor.
    """
    probabilities = (jnp.asarray(integers, dtype).T + 0.5) / 2**_BITS
    u = jnp.where(chart.ranged[:, None], 2 * probabilities - 1, probabilities)
    if not chart.laws:
        return u, jnp.ones(len(integers), dtype)

    with_law = np.flatnonzero(chart.has_law)
    widening = (1 + 2 / len(with_law)) ** 0.5
    below_one = jnp.minimum(probabilities[with_law], 1 - np.finfo(dtype).epsneg)
    standard = ndtri(below_one)
    scores = widening * standard
    nodes = np.array([law.nodes for law in chart.laws.values()], dtype)
    quantiles = jax.vmap(jnp.interp, (0, None, 0))(scores, SCORES.astype(dtype), nodes)
    weights = jnp.exp(jnp.sum(standard**2 - scores**2, axis=0) / 2)
    u = u.at[with_law].set(quantiles)
    for row, (j, law) in enumerate(chart.laws.items()):
        if law.own_nodes is not None:  # its quantiles jump, and so cannot be interpolated
            own_nodes, masses = law.rule
            steps = jnp.searchsorted(np.cumsum(masses)[:-1].astype(dtype), ndtr(scores[row]))
            u = u.at[j].set(jnp.asarray(own_nodes, dtype)[steps])
    return u, weights
