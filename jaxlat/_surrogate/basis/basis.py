"""Terms on a domain with their prior variances."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int, Real

from jaxlat._core.arguments.checks import as_count, as_non_negative, require_same_dim, warn
from jaxlat._core.arguments.hints import Convertible, Count
from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics.columns import safe_divide
from jaxlat._core.numerics.hashing import Frozen
from jaxlat._core.tracing.modes import compiled, default_float, default_int, to_device, to_host
from jaxlat._core.tracing.pytree import Pytree, static
from jaxlat._core.tracing.sharding import function_layout
from jaxlat._lattice.spaces.korobov import Korobov, inverse_decay, promote_space, require_space
from jaxlat._surrogate.basis.cross import cross
from jaxlat._surrogate.basis.evaluation import IndexedTerms, index_terms
from jaxlat._surrogate.basis.halves import Halves, halve_terms
from jaxlat._surrogate.basis.summary import InputSummary, summarise_inputs
from jaxlat._surrogate.basis.terms import (
    coordinate_of,
    degree_of,
    signed_degree_of,
    tie_contrasts,
    trim_terms,
)
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.domain.domains import Domain, checked_domain

MAX_TERMS = 2**22
OUTPUT_WARP_ROWS = 4  # low, high, skew and stretch


class Terms(Frozen):
    """The terms of a basis, which compare and hash by content so that they can be a static field.

    Attributes:
        value: Distinct rows of packed factors (see `terms.py`), sorted by their number of factors.
            The constant is the first.
        input_warp: The skews and the stretches of the ranges, or None. Its shape is (2, d), or
            (2, d, *out) where each output has its own.
        node_terms: The further terms on which an output warp is interpolated, or None.
    """

    value: np.ndarray

    def __init__(
        self,
        rows: np.ndarray,
        input_warp: np.ndarray | None = None,
        node_terms: np.ndarray | None = None,
    ) -> None:
        rows = trim_terms(rows).astype(np.int64)
        super().__init__((rows, input_warp, node_terms))  # the hash covers all
        self.value = rows
        self.input_warp = input_warp
        self.node_terms = node_terms

    def __len__(self) -> int:
        return len(self.value)

    @property
    def warp_shape(self) -> tuple[int, ...]:
        """The shape of the outputs if each has its own input warp, and else ()."""
        return () if self.input_warp is None else self.input_warp.shape[2:]

    @functools.cached_property
    def unwarped(self) -> IndexedTerms:
        """The terms in the form in which they are evaluated, without any input warp."""
        return index_terms(self.value)

    @functools.cached_property
    def halves(self) -> Halves:
        """The terms in the form in which they predict, without any input warp."""
        return halve_terms(self.unwarped)


class Warps(NamedTuple):
    """Warps that are leaves of a pytree, as only ``fit_surrogate(..., warp=True)`` learns them.

    The terms see the warped inputs, and their sum is the warped value z. So a prediction is
    ``low + unwarp_values(z)``, or z itself for an output without an output warp.

    Attributes:
        inputs: The skews and the stretches of the ranges, of shape (2, d, *out).
        values: An `OutputWarp` as an array of shape (4, *out), with zeros where there is none.
    """

    inputs: Array
    values: Array


class Basis(Pytree):
    """Terms on a domain, each with a prior variance: a kernel K(x, y) = sum_t v_t t(x) t(y).

    A term is a product over a few coordinates. Its factor of degree l is sqrt(2) T_l on a range,
    and the orthonormal polynomial under a distribution. On a period it is sqrt(2) cos(2 pi l u),
    and the degree -l stands for the sine. The first term is the constant, which is never shrunk,
    whatever its variance. A basis that `fit` learned may also have an input warp, which maps each
    range before T_l sees it, and an output warp, such as the logarithm of the values.
    `fit_surrogate` then uses both. `by_input` tells what was learned about each input.

    Get one from `basis`, or as `Surrogate.basis`. The domain and the terms are static, so only the
    variances are batched or trained, and the warps of ``fit_surrogate(..., warp=True)``.
    `variances` has shape (size,), or (size, *out) where each output has learned its own.

    >>> basis = jl.basis(jl.Box([0, 0], [1, 1]), 6)
    >>> len(basis), basis.degrees.tolist()
    (5, [[0, 0], [1, 0], [0, 1], [2, 0], [0, 2]])
    """

    domain: Domain = static()
    variances: Float[Array, " size *out"]
    # `BasisRecord` describes the private fields, and is how the rest of the package reads them.
    _noise_share: Array
    _optimism: Array
    _output_warp: Array | None
    _warps: Warps | None
    _terms: Terms = static()
    _method: str = static()

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise TypeError("get a Basis from jaxlat.basis(domain, size), or from a surrogate's .basis")

    def __len__(self) -> int:
        return len(self._terms)

    @property
    def dim(self) -> int:
        """The number of coordinates d."""
        return self.domain.dim

    @property
    def degrees(self) -> Int[np.ndarray, "{len(self)} {self.dim}"]:
        """Each term's degree in each coordinate, of shape (size, d). A sine's is negative."""
        terms = self._terms.value
        rows, slots = np.nonzero(terms)
        factors = terms[rows, slots]
        degrees = np.zeros((len(terms), self.dim), default_int())
        degrees[rows, coordinate_of(factors)] = signed_degree_of(factors)
        return degrees

    def weighted(
        self, weights: Korobov | Real[ArrayLike, " {len(self)} *out"] | Convertible
    ) -> "Basis":
        """The same terms with other variances. It is pure, and differentiable in them.

        Args:
            weights: A `Korobov` space, which gives a term of degrees h the variance 1 / r(h); or
                the variances, of shape (size,), or (size, *out) to give each output its own.

        Returns:
            A `Basis` on the same domain. If the outputs had learned their own priors, and the
            variances are for outputs of another shape, it keeps only their mean input warp.

        >>> basis = jl.basis(jl.Box([0, 0], [1, 1]), 6)
        >>> basis.weighted(jl.Korobov(1, jl.ProductWeights([1, 0.5]))).variances.tolist()
        [1.0, 1.0, 0.5, 0.25, 0.125]
        """
        if isinstance(weights, Korobov):
            require_space(weights)
            require_same_dim(space=weights, basis=self)
            indexed = self._terms.unwarped
            tied = tie_contrasts(indexed.factors, chart_of(self.domain).unordered)
            variances = _variances_of(weights, to_device(indexed._replace(factors=tied)))
        else:
            variances = as_non_negative(weights, "the variances")
            if variances.ndim == 0 or len(variances) != len(self):
                raise ValueError(
                    f"weights must be a Korobov space or have shape ({len(self)}, ...), one "
                    f"variance for each term, but has shape {variances.shape}"
                )
        record = basis_record(self)
        if learned_shapes(record) <= {(), variances.shape[1:]}:
            return self._replace(variances=variances)
        # What was learned for each output does not apply to outputs of another shape.
        terms, warps = _pool_warps(record)
        return plain_basis(self.domain, terms, variances)._replace(_warps=warps)

    def by_input(self) -> InputSummary:
        """What the prior says about each input: how much it matters, and how it is warped.

        It is pure. A stack of bases gives results with the stack's axes first.

        Returns:
            An object with `weights`, of shape (d, *out), and `quartiles`, of shape (3, d, *out).
            The weight of an input is the fraction of the prior variance in the terms that depend
            on it. Its quartiles cut its range into four parts to which the terms give equal room.
            They are evenly spaced without a warp, and lie closer where the warp magnifies. An
            input with a distribution has no warp, and gets the quartiles of that distribution.

        >>> space = jl.Korobov(1, jl.ProductWeights([0.75, 0.25]))
        >>> summary = jl.basis(jl.Box([0, 0], [1, 8]), 4, space=space).by_input()
        >>> summary.weights.round(2).tolist()
        [0.75, 0.25]
        >>> summary.quartiles[:, 1].tolist()
        [2.0, 4.0, 6.0]
        """
        summarise = _summarise
        for _ in range(count_stack_axes(basis_record(self))):
            summarise = jax.vmap(summarise)
        return summarise(self)

    def __repr__(self) -> str:
        return f"Basis({self.domain!r}, size={len(self)})"


class BasisRecord(NamedTuple):
    """All that a `Basis` holds, for the rest of the package.

    `out` is () where the outputs share one prior, and else their shape. In a stack of bases, every
    array has the stack's axes in front.

    Attributes:
        domain: The domain of the terms.
        terms: The terms, with their input warp.
        variances: The prior variance of each term, of shape (size, *out).
        noise_fraction: The learned variance of all that the terms leave out, over the sum of their
            variances without the constant's; or else zero. Its shape is () or `out`.
        optimism: The factor that corrects an error estimate for hyperparameters that were learned
            from the same samples; or else one. It has the shape of `noise_fraction`.
        output_warp: The rows low, high, skew and stretch of the output warp, of shape (4, *out), or
            None. An output whose four numbers are zero is not warped. A fit folds this warp into
            the coefficients, so predictions do not go through it.
        method: ``"sparse"`` or ``"kernel"``, as `Surrogate.method` reports it.
        warps: The warps that predictions do go through, or None. They take the place of
            ``terms.input_warp`` and `output_warp`, which are then both None.
    """

    domain: Domain
    terms: Terms
    variances: Array
    noise_fraction: Array
    optimism: Array
    output_warp: Array | None
    method: str
    warps: Warps | None = None


def basis_record(basis: Basis) -> BasisRecord:
    """Return the fields of a basis. Nothing is copied."""
    return BasisRecord(
        domain=basis.domain,
        terms=basis._terms,
        variances=basis.variances,
        noise_fraction=basis._noise_share,
        optimism=basis._optimism,
        output_warp=basis._output_warp,
        method=basis._method,
        warps=basis._warps,
    )


def make_basis(record: BasisRecord) -> Basis:
    """Build a basis from its fields, and raise a ValueError if they do not belong together.

    Only shapes are checked, so the arrays may be traced. They may also be stacked, so the axis of
    the terms need not be the first.
    """
    size = len(record.terms)
    if size not in np.shape(record.variances):
        raise ValueError(
            f"a basis of {size} terms needs a variance for each, but the variances have shape "
            f"{np.shape(record.variances)}"
        )
    if record.output_warp is not None and OUTPUT_WARP_ROWS not in np.shape(record.output_warp):
        raise ValueError(
            f"an output warp has {OUTPUT_WARP_ROWS} parameters, but this one has shape "
            f"{np.shape(record.output_warp)}"
        )
    input_warp = record.terms.input_warp
    if input_warp is not None and input_warp.shape[:2] != (2, record.domain.dim):
        raise ValueError(
            f"the input warp must have shape (2, {record.domain.dim}, ...), not {input_warp.shape}"
        )
    if record.warps is not None:
        if input_warp is not None or record.output_warp is not None:
            raise ValueError("a basis whose warps are leaves can have no other warps")
        _count_stack_axes_of_warps(record.warps, record.domain.dim)
    return Basis._unchecked(
        domain=record.domain,
        variances=record.variances,
        _noise_share=record.noise_fraction,
        _optimism=record.optimism,
        _output_warp=record.output_warp,
        _warps=record.warps,
        _terms=record.terms,
        _method=record.method,
    )


def _count_stack_axes_of_warps(warps: Warps, dim: int) -> int:
    """Return how many axes of a stack the warps have in front, or raise if they do not match."""
    inputs_shape = np.shape(warps.inputs)
    values_shape = np.shape(warps.values)
    for axis, length in enumerate(values_shape):
        expected = (*values_shape[:axis], 2, dim, *values_shape[axis + 1 :])
        if length == OUTPUT_WARP_ROWS and inputs_shape == expected:
            return axis
    raise ValueError(
        f"the warps must have the shapes (2, {dim}, *out) and ({OUTPUT_WARP_ROWS}, *out), not "
        f"{inputs_shape} and {values_shape}"
    )


def count_stack_axes(record: BasisRecord) -> int:
    """Return how many axes of a stack a basis has in front, which only its shapes can tell."""
    if record.warps is not None:
        return _count_stack_axes_of_warps(record.warps, record.domain.dim)
    shape = np.shape(record.variances)
    noise_shape = np.shape(record.noise_fraction)
    counts = [
        axis
        for axis, length in enumerate(shape)
        if length == len(record.terms)
        and noise_shape in (shape[:axis], shape[:axis] + shape[axis + 1 :])
    ]
    if not counts:
        raise ValueError(
            f"variances of shape {shape} are not those of a basis of {len(record.terms)} terms, "
            "or of a stack of such bases"
        )
    if len(counts) > 1:
        warn(
            f"this basis has as many terms as outputs, {len(record.terms)}, and is read as such. "
            "If that is the size of a stack instead, make the call under jax.vmap"
        )
    return counts[0]


def _summarise(basis: Basis) -> InputSummary:
    """Compute `Basis.by_input` for one basis."""
    record = basis_record(basis)
    indexed = to_device(record.terms.unwarped)
    input_warp = input_warp_on_device(record)
    layout = function_layout(record.variances)
    return summarise_inputs(indexed, record.variances, input_warp, record.domain, layout)


def input_warp_of(record: BasisRecord) -> AnyArray | None:
    """Return the input warp, static or a leaf, of shape (2, d) or (2, d, *out); or None."""
    if record.warps is None:
        return record.terms.input_warp
    return record.warps.inputs


def input_warp_on_device(record: BasisRecord) -> Array | None:
    """Return the same as a JAX array, so that static warps and leaves are used alike."""
    if record.warps is None:
        return to_device(record.terms.input_warp)
    return record.warps.inputs


def output_warp_of(record: BasisRecord) -> Array | None:
    """Return the output warp, folded or a leaf, of shape (4,) or (4, *out); or None."""
    if record.warps is None:
        return record.output_warp
    return record.warps.values


def learned_shapes(record: BasisRecord) -> set[tuple[int, ...]]:
    """Return the shapes of outputs for which the noise and the input warp were learned."""
    input_warp = input_warp_of(record)
    warp_shape = () if input_warp is None else input_warp.shape[2:]
    return {np.shape(record.noise_fraction), warp_shape}


def pool_outputs(record: BasisRecord) -> BasisRecord:
    """Return one prior for outputs of any shape, from a basis whose outputs may have their own.

    With the total s_o of output o's variances without the constant's, and means over the outputs,

        variance of term t = mean(s_o) mean(v_to / s_o),

    so that each output has the same say. The optimism and the input warp are their means, and there
    is no output warp. The noise's fraction is the median, as an output of pure noise has a huge
    one. It is pure in the leaves, and takes no stack.
    """
    variances = record.variances.reshape(len(record.terms), -1)
    totals = variances[1:].sum(axis=0, keepdims=True)
    terms, warps = _pool_warps(record)
    return record._replace(
        terms=terms,
        variances=safe_divide(variances, totals).mean(axis=1) * totals.mean(),
        noise_fraction=jnp.median(record.noise_fraction),
        optimism=record.optimism.mean(),
        output_warp=None,
        warps=warps,
    )


def _pool_warps(record: BasisRecord) -> tuple[Terms, Warps | None]:
    """Return the terms and the warps, with the outputs' mean input warp and no output warp."""
    dim = record.domain.dim
    terms = record.terms
    if terms.input_warp is not None and terms.warp_shape:
        terms = Terms(terms.value, terms.input_warp.reshape(2, dim, -1).mean(axis=2))
    if record.warps is None:
        return terms, None
    stack_axes = _count_stack_axes_of_warps(record.warps, dim)
    by_output = jnp.moveaxis(record.warps.inputs, (stack_axes, stack_axes + 1), (0, 1))
    inputs = by_output.reshape(2, dim, -1).mean(axis=2)
    return terms, Warps(inputs, jnp.zeros(OUTPUT_WARP_ROWS, inputs.dtype))


@compiled()
def _variances_of(space: Korobov, indexed: IndexedTerms) -> Array:
    """Return the variance 1 / r(h) that the space gives each term, from its degrees h."""
    factors = jnp.asarray(indexed.factors)[indexed.factor_indices]
    return inverse_decay(promote_space(space), coordinate_of(factors), degree_of(factors))


def plain_basis(domain: Domain, terms: Terms, variances: Array) -> Basis:
    """Build a basis with no learned noise, no optimism and no output warp."""
    record = BasisRecord(
        domain=domain,
        terms=terms,
        variances=variances,
        noise_fraction=to_device(np.zeros((), variances.dtype)),
        optimism=to_device(np.ones((), variances.dtype)),
        output_warp=None,
        method="kernel",
    )
    return make_basis(record)


def require_basis(basis: object) -> None:
    """Raise a TypeError unless the argument is a `Basis`."""
    if not isinstance(basis, Basis):
        raise TypeError(
            "basis must come from jaxlat.basis or a surrogate's .basis, "
            f"not be a {type(basis).__name__}"
        )


def basis(domain: Domain, size: Count, *, space: Korobov | None = None) -> Basis:
    """The terms of largest variance on a domain, for `fit_surrogate`. It runs on the host.

    Args:
        domain: A `Torus`, a `Box` or `Inputs`.
        size: The most terms. Terms of equal variance come in together or not at all, so there may
            be fewer. A term has at most 10 factors, of degree up to 8192 (63 under a distribution).
        space: Gives a term of degrees h the variance 1 / r(h), so that the terms are its hyperbolic
            cross. The default is alike in all coordinates, with variances near prod (|h_j| + 1)^-6.

    Returns:
        A `Basis`.

    >>> len(jl.basis(jl.Box(-jnp.ones(12), 1), 1000))
    881
    """
    domain = checked_domain(domain, "basis")
    size = as_count(size, "size", most=MAX_TERMS)
    if space is not None:
        require_space(space)
        require_same_dim(space=space, domain=domain)
    terms, variances = cross(domain, size, to_host(space, "basis"))
    if len(terms) == 1 < size:
        raise ValueError(
            f"only the constant fits in size = {size}, as more terms than that tie for the next "
            "variance, or none has any. Raise size, or pass a space with unequal, positive weights"
        )
    limits = np.finfo(default_float())
    variances = np.minimum(variances, limits.max).astype(limits.dtype)
    return plain_basis(domain, Terms(terms), to_device(variances))
