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
from jaxlat._sampling.stages import MIN_SUCCESSES, stage_sizes
from jaxlat._surrogate.domain.domains import Domain, checked_domain
from jaxlat._surrogate.fit import checked_prior, fit
from jaxlat._surrogate.model.outputs import output_name
from jaxlat._surrogate.model.surrogate import Surrogate, surrogate_record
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
    share: Flag = False,
) -> Surrogate:
    """A surrogate g(x) = sum_t c_t t(x) of f: `fit` on the values of f on an even `plan`.

    Sampling a few points of a large lattice follows Bartel, Gilbert, Kuo and Sloan
    (arXiv:2506.07729). f gets each point once, in batches of two sizes, so a jitted f is traced
    twice.

    Args:
        f: Maps a NumPy array of points (m, d) to values (m, *out), or to a pytree of such arrays.
            NaN, None, ``pandas.NA`` or a masked entry marks a failed run, and one such mark may
            stand for a whole row.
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
        rescale: Whether the values may be warped, as by a logarithm, as in `fit`.
        share: Whether all outputs must share their terms, variances and input warp, as in `fit`.

    Returns:
        A `Surrogate`, whose outputs have the structure of f's.

    Lists as results:
        A list or tuple of m numbers or rows is read as one array, and a list of m dicts as a dict
        of arrays. A list of arrays with m rows each is a pytree. If there are exactly m of those,
        they are read as one array, unless a batch of another size shows otherwise.

    Batch sizes:
        By default, single points time f and make up the remainder. The other size takes about a
        second, and is at most a sixteenth of the budget or 4096. With `batch_size`, the sizes are
        that and the remainder, and one batch is split if there is no remainder. No batch is padded.
        If f raises a TypeError, ValueError, IndexError or AssertionError on the split batch, or
        without an executor on the first single point, those points are tried in a larger batch.

        An f that returns (outputs, m), or that is written for one point, is refused, and this
        call's batches are taken out of the checkpoint. The check needs results at two batch sizes.
        So it cannot be made with ``batch_size=1``, and a run that ends before its second size
        keeps its batches unchecked. If `batch_size` equals d, and f raises one of those errors on
        the only batch of another size, f is taken to be written for one point.

    Failure on an executor:
        Batches that have not started are cancelled. Those under way are awaited, and each is saved
        as it ends. Ctrl-C stops that wait. Dask does not say which tasks have started, so it gets
        only two for each of its threads at a time, and all are awaited. Dask itself repeats the
        task of a worker that dies.

    Resuming:
        A larger budget extends the checkpoint's plan. In two or more dimensions that gives the
        points of a new run with that budget. A smaller budget removes nothing. A relative path is
        fixed at the call, so f may change directory. Distributions need to agree with the
        checkpoint's only up to rounding. If the checkpoint cannot be written, the samples go to a
        temporary one.

        A checkpoint holds no classes, so it takes that of a pytree from f's next result. If nothing
        is left to evaluate, a named tuple comes back as from `load`, and another class as a dict,
        with a warning.

    Stages under a tolerance:
        The first stage has 32 points, or 2d if that is more, or all that the checkpoint holds.
        With `batch_size`, stages are rounded up to whole batches. A stage with fewer than 24
        successful runs is not fitted. An executor is idle while a stage is fitted, and only the
        last fit's warnings are shown.

    Differentiating f:
        f is differentiated at one point, and that is mapped over each batch and compiled. Lower
        `batch_size` if a batch's derivatives take too much memory. An f that branches in Python on
        its values runs one point at a time, uncompiled. A checkpoint keeps the gradients, and f
        runs again at the successful points that lack them.

    Precision:
        ``with jax.enable_x64()`` also holds in an executor's threads, but not in other processes.

        float32 would round some points onto the end of a range, where ``log(1 - x)`` is infinite.
        So once f has returned float32 values, it gets the nearest float32 inside the range
        instead. If f fails at such a point without having shown that it uses float32, a warning
        says so. A range that spans fewer than 1000 steps of float32, such as [1e9, 1e9 + 1], also
        draws a warning: enable x64, or subtract an offset.

    >>> s = jl.approximate(jl.testfunctions.reciprocal, jl.Torus(10), budget=256)
    >>> bool(s.error_estimate < 1e-3), int(s.sobol().total.argmax())
    (True, 0)
    """
    require_function(f)
    domain = checked_domain(domain, "approximate")
    budget = checked_budget(budget, domain)
    seed = host_seed(key)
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

    def list_stages(done: int) -> Iterable[int]:
        if tol is None:
            return [budget]
        return stage_sizes(domain.dim, done, budget, batch_size)

    log = None if checkpoint is None else Checkpoint(checkpoint, domain, seed)
    if log is not None and log.plan is not None:
        first_plan = log.plan
    else:
        first_plan = new_plan(domain, min(list_stages(done=0)), key)
    results = Results(first_plan, log, bool(gradients))
    target = cast(Target, f)  # a function written with JAX takes NumPy arrays too
    if gradients:
        target = WithGradients(target)
    sampler = Sampler(target, results, executor, batch_size)

    def fit_samples() -> Surrogate:
        samples = results.collect_samples()
        return fit(
            samples.plan,
            samples.values,
            prior=prior,
            gradients=samples.gradients,
            rescale=rescale,
            share=share,
        )

    try:
        for size in list_stages(results.count_done()):
            stage_plan = results.plan.extended(max(size, results.plan.budget))
            sampler.run(stage_plan, size, budget)
            if tol is not None and size < budget:
                early_fit = _fit_if_within(tol, results, fit_samples)
                if early_fit is not None:
                    sampler.warn_of_ends()
                    return early_fit
        sampler.warn_of_ends()
        surrogate = fit_samples()
        if tol is not None:
            _warn_if_tol_missed(surrogate, tol, results)
        return surrogate
    except BaseException as error:
        _offer_checkpoint(error, results, seed)
        raise


def new_plan(domain: Domain, size: int, key: RandomKey | None = None) -> Plan:
    """Choose the points of a run that has no checkpoint to continue."""
    return plan(domain, size, key=key, design="even")


def _fit_if_within(
    tol: float, results: Results, fit_samples: Callable[[], Surrogate]
) -> Surrogate | None:
    """Fit a stage, and return the fit if it meets `tol`. Only then are its warnings shown."""
    successes = np.isfinite(results.tabulate()).all(axis=1).sum()
    if successes < MIN_SUCCESSES:
        return None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        surrogate = fit_samples()
    errors = jax.device_get(surrogate_record(surrogate).error)
    meets_tol = np.max(errors) <= tol  # which NaN does not
    if not meets_tol:
        return None
    for warning in caught:
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    return surrogate


def _warn_if_tol_missed(surrogate: Surrogate, tol: float, results: Results) -> None:
    """Name the worst output and a remedy, if the last fit's error estimate is above `tol`."""
    record = surrogate_record(surrogate)
    errors = np.asarray(jax.device_get(record.error))
    if errors.max() <= tol:
        return
    name = output_name(record.outputs, errors.shape, int(errors.argmax()))
    largest_coefficient = np.abs(jax.device_get(record.coefficients)).max()
    if errors.dtype == np.float32 and tol < np.finfo(np.float32).eps * largest_coefficient:
        remedy = 'float32 cannot reach it: call jax.config.update("jax_enable_x64", True)'
    elif results.checkpoint is None:
        remedy = "Raise budget, with checkpoint= to keep the samples"
    else:
        remedy = "Raise budget to go on"
    warn(
        f"the budget ran out before tol = {tol:.3g} was met: with {results.held.sum()} samples, "
        f"the error estimate of {name} is {errors.max():.3g}. {remedy}"
    )


def _offer_checkpoint(error: BaseException, results: Results, seed: list[int]) -> None:
    """Save what is not on disk, to a temporary file if need be, and note what the disk holds."""
    log = results.checkpoint
    saved = log is not None
    try:
        results.save()
    except OSError as failure:
        saved = False
        error.add_note(f"The checkpoint could not be written: {failure}")
    if not results.batches:
        return
    if not saved:
        try:
            log = _write_temporary_checkpoint(results.batches, results.plan, seed)
        except OSError as failure:
            error.add_note(f"The unsaved samples are lost, as a temporary file failed: {failure}")
    if log is None or not log.batches:
        return
    if results.batching.may_be_transposed():
        error.add_note(
            "So far f's results are square, so they could not be checked. If f returns "
            "(outputs, m), transpose its result and do not use this checkpoint"
        )
    error.add_note(
        f"{count_rows(log.batches)} finished samples are kept: "
        f"call again with checkpoint={str(log.path)!r}"
    )


def _write_temporary_checkpoint(batches: list[Batch], design: Plan, seed: list[int]) -> Checkpoint:
    """Write the batches to a new temporary file, which is removed again if that fails."""
    handle, path = tempfile.mkstemp(prefix="jaxlat-", suffix=".checkpoint")
    os.close(handle)
    try:
        log = Checkpoint(path, design.domain, seed)
        log.extend_to(design, batches)
    except OSError:
        os.unlink(path)
        raise
    return log
