"""The prior variance of every term of a basis, as a function of a few hyperparameters.

A term whose factors have the degrees l_j, and whose variance in the basis is b, gets

    log v = log b + sum_j (shared . f(l_j) + own_j . f(l_j)) + whole . g(term) + const,

where the constant makes the variances add up to 1. f and g are the features in `describe_terms`.
Each kind of feature is kept for the errors that it lowered on some class of functions:

    f: l, 1, log l, log l!     give product kernels, from algebraic to Gaussian decay
    g: of the total degree     suit functions of a few directions (3 times on a tilted bump)
    g: of the order            give POD weights (4 times in the median of four simulators)
    f, g: of parity            suit even and odd functions (2 times on a cosine)
    g: log b                   says how far to trust the basis
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxlat._core import backend
from jaxlat._surrogate.basis.evaluation import IndexedTerms
from jaxlat._surrogate.basis.terms import coordinate_of, degree_of, tie_contrasts

# The deviations of the normal prior, in the order of the features in `describe_terms`. Each
# coordinate has its own multiples of the first two features of a factor.
_OWN_WIDTHS = (2.5, 0.9)
_SHARED_WIDTHS = (3.0, 2.0, 2.0, 1.0, 0.5)
_WHOLE_WIDTHS = (0.3, 1.0, 2.0, 1.0, 1.0, 1.0, 1.0)
# A variance of the basis counts as at least this fraction of the largest, to have a logarithm.
_LEAST_VARIANCE = 1e-30
# Beyond this degree, the features that grow faster than a logarithm can only lower a variance.
# Else a small step gives all the variance to the highest degrees, and the search ends in noise.
_CAPPED_DEGREE = 8


class Spectrum(NamedTuple):
    """The multiples of the features. Zeros give the variances of the basis."""

    own: Array  # (2, d)
    shared: Array  # (5,)
    whole: Array  # (7,)


class TermFeatures(NamedTuple):
    """The terms of a basis without the constant, with what their variances depend on.

    The first axis of the features has them for the true degrees, and then for the capped degrees.
    """

    terms: IndexedTerms
    given: Array  # the basis's log variances
    of_factors: Array  # (2, 5, factors)
    of_terms: Array  # (2, 7, terms)

    def part(self, members: Array) -> "TermFeatures":
        """Return the features of some of the terms."""
        terms = self.terms.part(members)
        return TermFeatures(
            terms, self.given[members], self.of_factors, self.of_terms[..., members]
        )


def prior_widths(dim: int) -> Spectrum:
    """Return the deviations of the spectrum's normal prior, whose mean is zero."""
    own = jnp.outer(jnp.asarray(_OWN_WIDTHS), jnp.ones(dim))
    return Spectrum(own, jnp.asarray(_SHARED_WIDTHS), jnp.asarray(_WHOLE_WIDTHS))


def describe_terms(indexed: IndexedTerms, variances: Array, unordered: np.ndarray) -> TermFeatures:
    """Compute the features of a basis's terms, which have these variances.

    `unordered` marks the coordinates that are categories.
    """
    terms = indexed.part(slice(1, None))
    largest = jnp.maximum(variances[1:].max(), np.finfo(variances.dtype).tiny)
    given = jnp.log(jnp.maximum(variances[1:] / largest, _LEAST_VARIANCE))
    factors = tie_contrasts(jnp.asarray(terms.factors), unordered)
    degree = degree_of(factors).astype(variances.dtype)
    total = _sum_over_factors(terms, degree)
    order = _sum_over_factors(terms, jnp.sign(degree))

    def describe(cap: Array) -> tuple[Array, Array]:
        capped = jnp.minimum(degree, cap)
        of_factors = [
            capped,
            degree > 0,
            jnp.log(jnp.maximum(degree, 1)),
            gammaln(capped + 1),
            degree % 2,
        ]
        of_terms = [
            given,
            gammaln(jnp.minimum(total, cap) + 1),
            jnp.log(jnp.maximum(total, 1)),
            total % 2,
            total == 1,
            gammaln(order + 1),
            order == 1,
        ]
        return jnp.stack(of_factors), jnp.stack(of_terms)

    caps = jnp.array([np.inf, _CAPPED_DEGREE], variances.dtype)
    return TermFeatures(terms, given, *jax.vmap(describe)(caps))


def log_variances(spectrum: Spectrum, features: TermFeatures) -> Array:
    """Return each term's log variance, up to a constant."""
    own = spectrum.own[:, coordinate_of(features.terms.factors)]

    def combine(of_factors: Array, of_terms: Array) -> Array:
        by_factor = jnp.sum(own * of_factors[: len(own)], axis=0) + spectrum.shared @ of_factors
        return _sum_over_factors(features.terms, by_factor) + spectrum.whole @ of_terms

    true, capped = map(combine, features.of_factors, features.of_terms)
    return features.given + jnp.minimum(true, capped)


def strongest_terms(
    spectrum: Spectrum, features: TermFeatures, count: int
) -> tuple[Array, Array, Array]:
    """Choose `count` terms: the constant, and then the others by falling variance.

    Returns:
        Their indices in the basis, their log variances, and the sum of the variances that are left
        out. The constant's variance is 1, as much as all the others have together.
    """
    logarithms = jax.nn.log_softmax(log_variances(spectrum, features))
    strongest = backend.top_indices(logarithms, count - 1)
    left_out = jnp.exp(logarithms).at[strongest].set(0).sum()
    return jnp.pad(strongest + 1, (1, 0)), jnp.pad(logarithms[strongest], (1, 0)), left_out


def _sum_over_factors(terms: IndexedTerms, of_factors: Array) -> Array:
    return jnp.asarray(backend.sum_rows(backend.take(of_factors, terms.factor_indices)))
