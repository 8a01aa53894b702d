"""The one call: plan, sample and fit."""

import os
import tempfile
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import cast

import jax
import numpy as np

from jaxlat._core.arguments.checks import as_count, as_number, require_function, require_type, warn
from jaxlat._core.arguments.hints import BatchFunction, Count, Flag, RandomKey, Scalar
from jaxlat._core.numerics.random import host_seed
from jaxlat._lattice.spaces.korobov import Korobov
from jaxlat._sampling.batch import Batch, count_rows
from jaxlat._sampling.checkpoint import Checkpoint
from jaxlat._sampling.executors import Target
from jaxlat._sampling.gradients import WithGradients
from jaxlat._sampling.results import Results
from jaxlat._sampling.sampler import Sampler
from jaxlat._sampling.stages import FIRST_STAGE, stage_sizes
from jaxlat._surrogate.domain.domains import Domain, checked_domain
from jaxlat._surrogate.fit import checked_prior, fit
from jaxlat._surrogate.model.outputs import output_name
from jaxlat._surrogate.model.surrogate import Surrogate
from jaxlat._surrogate.plans.plan import Plan, checked_budget, plan


def approximate(
    f: BatchFunction,
    domain: Domain,
    budget: Count,
    *,
    key: RandomKey | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    batch_size: Count | None = None,
    prior: Korobov | None = None,
    tol: Scalar | None = None,
    gradients: Flag = False,
    rescale: Flag = True,
) -> Surrogate:
    """A surrogate g(x) = sum_t c_t t(x) of f: `fit` on the values of f on an even `plan`.

    Sampling a few points of a large lattice follows Bartel, Gilbert, Kuo and Sloan
    (arXiv:2506.07729). f gets each point once, in batches of two sizes, so a jitted f is traced
    twice.

    Args:
        f: Maps a NumPy array of points (m, d) to values (m, *out), or to a pytree of such arrays.
            NaN, None or a masked entry marks a failed run.
        domain: A `Torus`, a `Box` or `Inputs`.
        budget: The number of points, those in `checkpoint` included. With `tol`, the most.
        key: A JAX random key that chooses the points.
        executor: A `concurrent.futures.Executor` that runs the batches.
        checkpoint: A file that gets each batch as it ends. A later call with the same domain and
            key evaluates only the points that its budget adds, and fits all that the file holds.
            Without one, an error or Ctrl-C saves the finished samples to a temporary checkpoint,
            which a note on the exception names.
        batch_size: The larger of the two sizes. By default it suits f's speed, or makes about 1000
            tasks for an `executor`.
        prior: A `Korobov` space that says which degrees to expect, as in `fit`.
        tol: An absolute root mean square error. The plan grows by half at a time until the
            `error_estimate` of every output is at most `tol`. If `budget` comes first, it warns.
        gradients: Whether to fit the derivatives of f too, which must then be a JAX function. They
            come from forward mode if f has at least d outputs and otherwise from reverse mode, or
            from the only one that f supports.
        rescale: Whether the values may be fitted on a scale, such as their logarithm, as in `fit`.

    Returns:
        A `Surrogate`, whose outputs have the structure of f's.

    >>> s = jl.approximate(jl.testfunctions.reciprocal, jl.Torus(10), budget=256)
    >>> bool(s.error_estimate < 1e-3), int(s.sobol().total.argmax())
    (True, 0)
    """
    require_function(f)
    domain = checked_domain(domain, "approximate")
    budget, seed = checked_budget(budget, domain), host_seed(key)
    if executor is not None:
        expected = "a concurrent.futures.Executor (for Dask, client.get_executor())"
        require_type(executor, Executor, "executor", expected)
    batch_size = None if batch_size is None else as_count(batch_size, "batch_size")
    checked_prior(prior, domain)
    tol = None if tol is None else as_number(tol, "tol")
    if tol is not None and tol <= 0:
        raise ValueError(f"tol must be positive, but is {tol}")
    expected = "True or False (derivatives of your own go to jaxlat.fit)"
    require_type(gradients, bool | np.bool_, "gradients", expected)

    def fitted() -> Surrogate:
        design, values, slopes = results.samples()
        return fit(design, values, prior=prior, gradients=slopes, rescale=rescale)

    def sizes(done: int) -> Iterable[int]:
        return [budget] if tol is None else stage_sizes(domain.dim, done, budget, batch_size)

    log = None if checkpoint is None else Checkpoint(checkpoint, domain, seed)
    stored = None if log is None else log.plan
    results = Results(stored or new_plan(domain, min(sizes(0)), key), log, bool(gradients))
    target = cast(Target, f)  # a function written with JAX takes NumPy arrays too
    sampler = Sampler(WithGradients(target) if gradients else target, results, executor, batch_size)
    try:
        for size in sizes(int(results.done.sum())):
            sampler.run(results.plan.extended(max(size, results.plan.budget)), size, budget)
            if size < budget and tol is not None and (early := _within(tol, results, fitted)):
                sampler.warn_of_ends()
                return early
        sampler.warn_of_ends()
        surrogate = fitted()
        if tol is not None:
            _warn_if_short(surrogate, tol, int(results.held.sum()), log)
        return surrogate
    except BaseException as error:
        _offer_checkpoint(error, results, seed)
        raise


def new_plan(domain: Domain, size: int, key: RandomKey | None = None) -> Plan:
    """The plan of a run that has no checkpoint to continue."""
    return plan(domain, size, key=key, design="even")


def _within(tol: float, results: Results, fitted: Callable[[], Surrogate]) -> Surrogate | None:
    """The fit if it meets `tol`. Only then are its warnings of any concern."""
    if np.isfinite(results.table()).all(axis=1).sum() < 0.75 * FIRST_STAGE:
        return None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        surrogate = fitted()
    if not np.max(jax.device_get(surrogate._error)) <= tol:
        return None
    for warning in caught:
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    return surrogate


def _warn_if_short(surrogate: Surrogate, tol: float, count: int, log: Checkpoint | None) -> None:
    errors = np.asarray(jax.device_get(surrogate._error))
    if errors.max() <= tol:
        return
    name = output_name(surrogate._outputs, errors.shape, int(errors.argmax()))
    mend = "Raise budget" + (
        ", with checkpoint= to keep the samples" if log is None else " to go on"
    )
    size = np.abs(jax.device_get(surrogate.coefficients)).reshape(surrogate.size, -1).max(axis=0)
    if errors.dtype == np.float32 and tol < np.finfo(np.float32).eps * size.max():
        mend = 'float32 cannot reach it: call jax.config.update("jax_enable_x64", True)'
    warn(
        f"the budget ran out before tol = {tol:.3g} was met: with {count} samples, the error "
        f"estimate of {name} is {errors.max():.3g}. {mend}"
    )


def _offer_checkpoint(error: BaseException, results: Results, seed: list[int]) -> None:
    """Save what is not on disk, to a temporary file if need be, and note what the disk holds."""
    log, saved = results.checkpoint, results.checkpoint is not None
    try:
        results.save()
    except OSError as failure:
        saved = False
        error.add_note(f"The checkpoint could not be written: {failure}")
    if not results.batches:
        return
    if not saved:
        try:
            log = _temporary_checkpoint(results.batches, results.plan, seed)
        except OSError as failure:
            error.add_note(f"The unsaved samples are lost, as a temporary file failed: {failure}")
    if log is not None and log.batches:
        if results.may_be_transposed():
            error.add_note(
                "So far f's results are square, so they could not be checked. If f returns "
                "(outputs, m), transpose its result and do not use this checkpoint"
            )
        error.add_note(
            f"{count_rows(log.batches)} finished samples are kept: "
            f"call again with checkpoint={str(log.path)!r}"
        )


def _temporary_checkpoint(batches: list[Batch], design: Plan, seed: list[int]) -> Checkpoint:
    handle, path = tempfile.mkstemp(prefix="jaxlat-", suffix=".checkpoint")
    os.close(handle)
    try:
        log = Checkpoint(path, design.domain, seed)
        log.extend_to(design, batches)
    except OSError:
        os.unlink(path)
        raise
    return log
