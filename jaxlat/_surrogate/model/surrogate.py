"""The model that `approximate`, `fit` and `fit_surrogate` return."""

import functools
from typing import TYPE_CHECKING, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact, Num, PyTree, Real

from jaxlat._core.arguments.checks import warn
from jaxlat._core.arguments.groups import Groups, Membership, read_groups
from jaxlat._core.arguments.hints import Columns, Convertible, Scalar
from jaxlat._core.backend import AnyArray
from jaxlat._core.linalg.iterative import SolveInfo
from jaxlat._core.numerics.hashing import Frozen
from jaxlat._core.tracing.modes import Function, all_finite, compiled, is_readable, to_device
from jaxlat._core.tracing.pytree import Pytree, static
from jaxlat._core.tracing.sharding import function_layout, point_layout
from jaxlat._surrogate.basis.basis import Basis, basis_record
from jaxlat._surrogate.domain.domains import Domain, input_labels
from jaxlat._surrogate.domain.given_points import as_reference
from jaxlat._surrogate.model import statistics, warped_statistics
from jaxlat._surrogate.model.kept_samples import KeptSamples, read_samples
from jaxlat._surrogate.model.outputs import Outputs, unpack_outputs
from jaxlat._surrogate.model.prediction import predict
from jaxlat._surrogate.model.statistics import SobolIndices
from jaxlat._surrogate.model.warped import OwnWarps, own_warps
from jaxlat._surrogate.plans.plan import Plan

if TYPE_CHECKING:
    from jaxlat._surrogate.model.posterior import Posterior

# A solve has failed if its last refinement still changed the fit by this fraction.
MAX_RESIDUAL = 0.01


def _over_stack(method: Function) -> Function:
    """Map a method over the leading axes of surrogates that were stacked, or made by `vmap`.

    The residual of one surrogate is a scalar, so its axes are those of the stack.
    """

    @functools.wraps(method)
    def mapped(self: "Surrogate", *arguments: object, **named: object) -> PyTree:
        if self._residual.ndim == 0:
            return method(self, *arguments, **named)
        return jax.vmap(lambda member: mapped(member, *arguments, **named))(self)

    return cast(Function, mapped)


class Surrogate(Pytree):
    """g(x) = sum_t coefficients[t] t(x) over the terms t of `basis`, called like the function.

    Its leaves are all floating-point arrays, and its domain and terms are static. So surrogates on
    one basis stack, and an optimiser can train one. Where the outputs are a pytree, so are the
    predictions, the statistics and `error_estimate`, while `coefficients` has them on one axis.

    It is linear in `coefficients`, and no other leaf changes a prediction, unless it comes from
    ``fit_surrogate(..., warp=True)``. Its warps are then leaves of `basis`, and the sum goes
    through the inverse of the output warp.

    Attributes:
        basis: The terms, with the variances that the fit used or learned.
        coefficients: Of shape (size, *out).

    >>> s = jl.approximate(lambda x: x[:, 0] + 2 * x[:, 1] ** 2, jl.Box([0, 0], [1, 1]), 64)
    >>> round(float(s(jnp.array([0.5, 0.5]))), 4), round(float(s.mean()), 4)
    (1.0, 1.1667)
    >>> jax.grad(s)(jnp.array([0.5, 0.5])).round(3).tolist()
    [1.0, 2.0]
    """

    coefficients: Inexact[Array, " size *out"]
    basis: Basis
    # `SurrogateRecord` describes the private fields, and is how the rest of the package reads them.
    _error: Array
    _residual: Array
    _outputs: Outputs | None = static()
    # It is no field, so a surrogate that is rebuilt from its leaves has this default.
    _samples: ClassVar[KeptSamples | None] = None

    @property
    def domain(self) -> Domain:
        """The domain of the basis, whose law the statistics are under."""
        return self.basis.domain

    @property
    def size(self) -> int:
        """The number of terms."""
        return len(self.basis)

    @property
    def method(self) -> str:
        """``"sparse"`` if the sparse learner of `fit` won for every output, else ``"kernel"``."""
        return basis_record(self.basis).method

    @property
    def error_estimate(self) -> PyTree[Float[Array, "*_out"]]:
        """The root mean square error of each output under the domain's law, of shape `out`.

        It is the fit's own prediction of that error, scaled to agree with its leave-one-out errors.
        Noise in the samples counts as error. It describes the fit, and ignores later training.
        """
        return self._unpack(self._error)

    @property
    def info(self) -> SolveInfo:
        """Whether the fit `converged`, and the relative `residual` of its solve."""
        return _solve_info(self._residual)

    @_over_stack
    def __call__(
        self, x: Real[ArrayLike, "*batch {self.domain.dim}"] | Convertible | Columns
    ) -> PyTree[Inexact[Array, "*_batch_and_out"]]:
        """The surrogate's values g(x), computed in bounded memory.

        Outside the domain, periodic coordinates wrap and the others are clamped to it. Points
        that are well outside draw a warning, unless they are traced.

        Args:
            x: Points, of shape (..., d). On `Inputs`, the columns of a data frame, a row or a dict
                are matched to the names, and broadcast.

        Returns:
            An array of shape (..., *out), or a pytree of them.
        """
        real_dtype = np.finfo(self.coefficients.dtype).dtype
        x, is_reference = as_reference(self.domain, x, "x", real_dtype)
        return predict_at(self, x, is_reference)

    @_over_stack
    def mean(self) -> PyTree[Inexact[Array, "*_out"]]:
        """The mean E g under the domain's law, which is uniform on a box.

        It is exact for g, with no sampling, unless ``warp=True`` learned an output warp. It then
        comes from a fixed rule of 2^15 quasi-random points, whose error is typically below 1e-4
        standard deviations of g.

        Returns:
            An array of shape `out`, or a pytree of them.
        """
        return self._unpack(_mean(self))

    @_over_stack
    def variance(self) -> PyTree[Float[ArrayLike, "*_out"]]:
        """The variance E |g - E g|^2 under the domain's law.

        It is a sum of squared coefficients in an orthonormal basis (Sudret, 2008). A variance that
        its dtype cannot hold comes with a warning, in float64. Under tracing it is infinite if it
        overflows, and NaN if it underflows.

        After an output warp of ``warp=True`` it comes from the rule of `mean`. Its relative error
        is typically below 1e-3, and up to 2e-2 if g has tails as long as a lognormal's.

        Returns:
            An array of shape `out`, or a pytree of them.
        """
        scaled = _variance(self)
        variance = scaled.value
        if is_readable(variance) and not all_finite(variance) and all_finite(self.coefficients):
            warn(f"the variance is outside the range of {variance.dtype}: scale the values")
            if variance.dtype == np.float32:
                magnitude = np.asarray(jax.device_get(scaled.magnitude), np.float64)
                relative = np.asarray(jax.device_get(scaled.relative), np.float64)
                return unpack_outputs(self._outputs, relative * magnitude**2)
        return self._unpack(variance)

    @_over_stack
    def sobol(self, *, groups: Groups | None = None) -> SobolIndices:
        """The Sobol indices of g under the domain's law, from its coefficients (Sudret, 2008).

            first[j] = Var E[g | x_j] / Var g
            total[j] = E Var[g | all but x_j] / Var g
            second[i, j] = Var E[g | x_i, x_j] / Var g - first[i] - first[j], for i != j

        After an output warp of ``warp=True`` they come from 2^14 fixed pairs of quasi-random points
        (Saltelli, 2002). Their error is typically about 1e-3, and up to 2e-2 if g has tails as long
        as a lognormal's. Small indices have smaller errors.

        Args:
            groups: A dict from each group's name to its inputs, by name or by number. Each group
                then takes the place of an x_j, so its first-order index includes the interactions
                within it. Groups may overlap, and need not cover the inputs.

        Returns:
            An object with `first` and `total`, of shape (d, *out), and `second`, of shape
            (d, d, *out). The indices of a constant are zero. For `groups` there is a row for
            each, in the dict's order, and no `second`.
        """
        membership = None if groups is None else read_groups(groups, input_labels(self.domain))
        parts, pairs = _split_variance(self, membership)
        first = self._unpack(parts.first)
        total = self._unpack(parts.total)
        if groups is not None:
            return SobolIndices(first, total, None, None)
        pair_fractions = self._unpack(parts.pairs)
        output_ndims = [leaf.ndim - 1 for leaf in jax.tree.leaves(first)]
        return SobolIndices(first, total, pair_fractions, Frozen((pairs, output_ndims)))

    def posterior(
        self,
        points: Plan | Real[ArrayLike, "m {self.domain.dim}"] | Convertible | Columns | None = None,
        values: PyTree[Num[ArrayLike, " m *_out"] | Convertible] | None = None,
        *,
        gradients: PyTree[Num[ArrayLike, "m {self.domain.dim} *_out"] | Convertible] | None = None,
        noise: Scalar | Real[ArrayLike, " m *_noise_out"] | Convertible | None = None,
    ) -> "Posterior":
        """The surrogate's uncertainty: variances, intervals and draws. It costs one more solve.

        A result of `fit` or `approximate` keeps its samples, also through `save`, and needs no
        arguments. They are no part of the pytree, so `jit`, `vmap` and `jax.tree.map` drop them:
        call this first, and pass the posterior in. Any other surrogate needs the arguments that it
        was fitted with, which may be traced.

        Args:
            points: A `Plan`, or an array (m, d) of points in the domain.
            values: Of shape (m, *out), or a pytree of such arrays.
            gradients: The derivatives at the points, of shape (m, d, *out), if the fit had any.
            noise: The known variance of the noise, if the fit was given one.

        Returns:
            A `Posterior`.

        >>> plan = jl.plan(jl.Box(0.0, 2.0), 32)
        >>> s = jl.fit(plan, jnp.abs(plan.points()[:, 0] - 1))
        >>> lower, upper = s.posterior().interval(jnp.array([0.5]))
        >>> bool(lower < 0.5 < upper)
        True
        """
        # That module imports this one, since draws are surrogates.
        from jaxlat._surrogate.model.posterior import make_posterior

        return make_posterior(self, _samples_for(self, points, values, gradients, noise))

    def _unpack(self, array: Array) -> PyTree:
        """Give an array, whose last axes are those of the outputs, the outputs' structure."""
        if self._outputs is None:
            return array
        return _unpack_compiled(self._outputs, array)

    def __repr__(self) -> str:
        if not (isinstance(self._error, Array) and is_readable(self)):
            return super().__repr__()
        largest_error = np.max(jax.device_get(self._error))
        if self._error.shape:
            accuracy = f"outputs={self._error.shape}, error_estimate<={largest_error:.2g}"
        else:
            accuracy = f"error_estimate={largest_error:.2g}"
        return f"Surrogate({self.domain!r}, method={self.method!r}, size={self.size}, {accuracy})"


class SurrogateRecord(NamedTuple):
    """All that a `Surrogate` holds, for the rest of the package.

    `out` is the shape of the outputs, which is one axis if they are a packed pytree. In a stack of
    surrogates, every array has the stack's axes in front.

    Attributes:
        coefficients: The coefficient of each term, of shape (size, *out).
        basis: The terms and their prior.
        error: The estimate of each output's root mean square error, of shape `out`.
        residual: The relative residual of the solve, a scalar. It is infinite if the fit failed.
        outputs: How to unpack the outputs into a pytree, or None if they are one array.
        samples: What it was fitted to, if it keeps that. They are no part of the pytree.
    """

    coefficients: Array
    basis: Basis
    error: Array
    residual: Array
    outputs: Outputs | None
    samples: KeptSamples | None = None


def surrogate_record(surrogate: Surrogate) -> SurrogateRecord:
    """Return the fields of a surrogate. Nothing is copied."""
    return SurrogateRecord(
        coefficients=surrogate.coefficients,
        basis=surrogate.basis,
        error=surrogate._error,
        residual=surrogate._residual,
        outputs=surrogate._outputs,
        samples=surrogate._samples,
    )


def make_surrogate(record: SurrogateRecord) -> Surrogate:
    """Build a surrogate from its fields, and raise a ValueError if they do not belong together.

    Only shapes are checked, so the arrays may be traced. They may also be stacked, so the axis of
    the terms need not be the first.
    """
    size = len(record.basis)
    shape = np.shape(record.coefficients)
    if size not in shape:
        raise ValueError(
            f"a surrogate of {size} terms needs a coefficient for each, but the coefficients have "
            f"shape {shape}"
        )
    surrogate = Surrogate(
        record.coefficients, record.basis, record.error, record.residual, record.outputs
    )
    return surrogate if record.samples is None else surrogate._replace(_samples=record.samples)


def _samples_for(
    surrogate: Surrogate, points: object, values: PyTree, gradients: PyTree, noise: object
) -> KeptSamples:
    """Return the samples that a caller gave for a surrogate, or else those that it has kept."""
    record = surrogate_record(surrogate)
    if record.residual.ndim:
        raise ValueError("this is a stack of surrogates: take their posteriors under jax.vmap")
    if all(argument is None for argument in (points, values, gradients, noise)):
        if record.samples is not None:
            return record.samples
        raise ValueError(
            "this surrogate has not kept its samples: pass its points and values, as in "
            "s.posterior(points, values). Only results of fit and approximate keep them, and lose "
            "them in jit, vmap, jax.tree.map or a file from an earlier release. A posterior that "
            "is made before such a call can be passed into it"
        )
    if points is None or values is None:
        raise TypeError("a posterior needs both points and values, or no arguments at all")
    samples, outputs = read_samples(surrogate.domain, points, values, gradients, noise)
    given = _describe_outputs(outputs, samples.values)
    expected = _describe_outputs(record.outputs, record.coefficients)
    if given != expected:
        raise ValueError(f"the values have the outputs {given}, but the surrogate has {expected}")
    return samples


def _describe_outputs(outputs: Outputs | None, rows: AnyArray) -> str:
    """Describe the outputs of a packed array (rows, *out) by their kind, labels and shapes."""
    kind = "complex" if rows.dtype.kind == "c" else "real"
    if outputs is None:
        return f"{kind} {rows.shape[1:]}"
    return f"{kind} {dict(zip(outputs.labels(), outputs.shapes, strict=True))}"


def predict_at(surrogate: Surrogate, x: Array, is_reference: bool) -> PyTree:
    """Evaluate one surrogate at the result of `as_reference`."""
    layouts = (point_layout(x), function_layout(surrogate.coefficients))
    terms = basis_record(surrogate.basis).terms
    warps = _own_warps(surrogate)
    halves = terms.halves.with_warp(terms.input_warp if warps is None else None)
    return predict(
        to_device(halves),
        x,
        surrogate.coefficients,
        warps,
        surrogate.domain,
        is_reference,
        surrogate._outputs,
        layouts,
    )


def variance_parts(surrogate: Surrogate) -> statistics.VarianceParts:
    """Compute the variance and the Sobol indices of one surrogate, with its outputs packed."""
    parts, _ = _split_variance(surrogate)
    return parts


def _own_warps(surrogate: Surrogate) -> OwnWarps | None:
    return own_warps(basis_record(surrogate.basis), surrogate.coefficients)


def _mean(surrogate: Surrogate) -> Array:
    """Compute the mean of one surrogate, with its outputs packed."""
    domain = surrogate.domain
    terms = basis_record(surrogate.basis).terms
    coefficients = surrogate.coefficients
    warps = _own_warps(surrogate)
    if warps is None:
        return statistics.mean(statistics.prepare_sums(domain, terms).means, coefficients)
    common = warped_statistics.prepare_common(domain, terms, warps)
    return warped_statistics.mean(common, coefficients, warps, function_layout(coefficients))


def _variance(surrogate: Surrogate) -> statistics.Variance:
    """Compute the variance of one surrogate, with its outputs packed."""
    warps = _own_warps(surrogate)
    if warps is None:
        return variance_parts(surrogate).variance
    terms = basis_record(surrogate.basis).terms
    common = warped_statistics.prepare_common(surrogate.domain, terms, warps)
    sums = warped_statistics.prepare_sums(surrogate.domain, terms, warps)
    layout = function_layout(surrogate.coefficients)
    return warped_statistics.variance(common, sums, surrogate.coefficients, warps, layout)


def _split_variance(
    surrogate: Surrogate, groups: Membership | None = None
) -> tuple[statistics.VarianceParts, np.ndarray]:
    """Compute `variance_parts`, and give the coordinates of its pairs."""
    domain = surrogate.domain
    terms = basis_record(surrogate.basis).terms
    coefficients = surrogate.coefficients
    layout = function_layout(coefficients)
    warps = _own_warps(surrogate)
    if warps is None:
        shared = statistics.prepare_sums(domain, terms, groups)
        count = domain.dim if groups is None else len(groups)
        parts = statistics.split_variance(shared, coefficients, count, layout)
        return parts, shared.sums.pairs.value
    common = warped_statistics.prepare_common(domain, terms, warps)
    warped = warped_statistics.prepare_sums(domain, terms, warps, groups)
    parts = warped_statistics.split_variance(common, warped, coefficients, warps, layout)
    return parts, warped.sums.pairs.value


_unpack_compiled = compiled("outputs")(unpack_outputs)


@compiled()
def _solve_info(residual: Array) -> SolveInfo:
    return SolveInfo(jnp.abs(residual) <= MAX_RESIDUAL, residual)
