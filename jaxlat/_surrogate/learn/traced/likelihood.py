"""The marginal likelihood of a Gaussian process whose amplitude is unknown."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlat._core.linalg.dense import lower_inverse, safe_cholesky


@jax.custom_vjp
def negative_log_likelihood(features: Array, noise: Array, z: Array, count: Array) -> Array:
    """Return -log p(z) up to a constant, at the likeliest amplitude a.

    The k columns of z are independent draws from N(0, a K), with K = F^T F + diag(noise) for the
    `features` F of shape (terms, rows). Then a = tr(z^T K^-1 z) / (k n), and the result is

        k (n log a + log det K) / 2.

    n is `count`. A row that it does not count must have zeros in F and z, and a noise of 1.
    The derivative is that of Rasmussen and Williams (2006), equation 5.9. It is written out since
    that takes one product with F, where differentiating the factorisation takes several.
    """
    return _forward(features, noise, z, count)[0]


def _forward(
    features: Array, noise: Array, z: Array, count: Array
) -> tuple[Array, tuple[Array, ...]]:
    """Return -log p(z), and what `_backward` needs: F, L^-1, L^-1 z and a, where L L^T = K."""
    columns = z.shape[1]
    factor = safe_cholesky(features.T @ features, noise)
    whitening = jnp.asarray(lower_inverse(factor))
    whitened = whitening @ z
    amplitude = jnp.sum(whitened**2) / (columns * count)
    log_determinant = 2 * jnp.log(jnp.diagonal(factor)).sum()
    value = columns * (count * jnp.log(amplitude) + log_determinant) / 2
    return value, (features, whitening, whitened, amplitude)


def _backward(saved: tuple[Array, ...], cotangent: Array) -> tuple[Array, Array, Array, None]:
    """Pull a cotangent back through the derivative by K, (k K^-1 - K^-1 z z^T K^-1 / a) / 2."""
    features, whitening, whitened, amplitude = saved
    dual = whitening.T @ whitened
    inverse = whitening.T @ whitening
    by_kernel = cotangent * (dual.shape[1] * inverse - dual @ dual.T / amplitude) / 2
    return 2 * features @ by_kernel, jnp.diagonal(by_kernel), cotangent * dual / amplitude, None


negative_log_likelihood.defvjp(_forward, _backward)
