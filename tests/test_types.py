"""The public annotations, held against real calls. The library itself never checks them."""

import functools
import inspect
import typing
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pandas as pd
import pytest
from beartype import beartype
from beartype.door import is_bearable
from jaxtyping import TypeCheckError, jaxtyped
from matplotlib.axes import Axes
from scipy import stats

import jaxlat as jl
from jaxlat._core.tracing.pytree import Pytree
from jaxlat._io import schema
from jaxlat._lattice.fit.error import ErrorEstimate
from jaxlat._lattice.operators.lsqr import LsqrInfo
from jaxlat._surrogate.basis.summary import InputSummary
from jaxlat._surrogate.model.statistics import SobolIndices
from jaxlat._tuning.tuning import Tuning

EXPORTS = [(m, name) for m in (jl, jl.bounds, jl.plot, jl.testfunctions) for name in m.__all__]
EXPORTED_CLASSES = [x for m, name in EXPORTS if inspect.isclass(x := getattr(m, name))]
CLASSES = {
    base
    for cls in (*EXPORTED_CLASSES, ErrorEstimate, InputSummary, LsqrInfo, SobolIndices, Tuning)
    for base in cls.__mro__
    if base not in (Pytree, object)
}


def is_public(cls, name):
    if name == "__init__":  # a generated one only stores the fields
        return cls._checks_arguments
    return name in ("__call__", "__len__") or not name.startswith("_")


# Every public function, method and property, as its owner and its name.
MEMBERS = [(m, name) for m, name in EXPORTS if not inspect.isclass(getattr(m, name))] + [
    (cls, name) for cls in CLASSES for name in vars(cls) if is_public(cls, name)
]
KEY = jax.random.key(0)


def function_of(owner, name):
    member = vars(owner)[name]
    return member.fget if isinstance(member, property) else getattr(member, "__func__", member)


def hints_of(thing):
    return typing.get_type_hints(thing, localns={"Axes": Axes, "Posterior": jl.Posterior})


def fields_of(cls):
    return {name: hint for name, hint in hints_of(cls).items() if not name.startswith("_")}


def is_vague(hint):
    """Whether it holds Any, or an array without a shape."""
    if hint in (typing.Any, jax.Array, np.ndarray):
        return True
    parts = hint if isinstance(hint, list) else typing.get_args(hint)
    return any(map(is_vague, [*parts, *filter(None, [getattr(hint, "leaftype", None)])]))


@pytest.fixture
def called(monkeypatch):
    """Checks each public call against its annotations, and collects what was called."""
    seen = set()

    def checked(owner, name):
        function = function_of(owner, name)
        monkeypatch.setattr(function, "__annotations__", hints_of(function))
        strict = functools.cache(lambda: jaxtyped(typechecker=beartype)(function))

        def call(*args, **kwargs):
            seen.add((owner, name))
            return strict()(*args, **kwargs)

        return call

    for owner, name in MEMBERS:
        kind, call = type(vars(owner)[name]), checked(owner, name)
        monkeypatch.setattr(owner, name, kind(call) if kind in (property, classmethod) else call)
    yield seen
    plt.close("all")


def check_attributes(*objects):
    """Checks the fields, whose axes of one name must agree, and reads the properties."""
    for obj in objects:
        with jaxtyped("context"):
            for name, hint in fields_of(type(obj)).items():
                assert is_bearable(getattr(obj, name), hint), (obj, name)
        for name, _ in inspect.getmembers(type(obj), lambda x: isinstance(x, property)):
            if not name.startswith("_"):
                getattr(obj, name)


def test_no_public_signature_has_any_or_a_bare_array():
    hints = {(cls, name): hint for cls in CLASSES for name, hint in fields_of(cls).items()}
    for member in MEMBERS:
        function = function_of(*member)
        found = hints_of(function)
        for name in {*inspect.signature(function).parameters, "return"} - {"self", "cls"}:
            hints[function.__qualname__, name] = found.get(name, typing.Any)
    assert len(hints) > 300
    assert [place for place, hint in hints.items() if is_vague(hint)] == []


def test_public_docstrings_give_the_arguments_and_the_result():
    missing = []
    for owner, name in MEMBERS:
        function = function_of(owner, name)
        text = inspect.getdoc(owner if name == "__init__" else function) or ""
        parameters = inspect.signature(function).parameters.values()
        names = {p.name for p in parameters if "VAR" not in p.kind.name} - {"self", "cls"}
        wanted = [f"\n    {argument}: " for argument in names]
        if names and hints_of(function)["return"] is not type(None):
            wanted.append("\nReturns:\n")
        if not (all(part in text for part in wanted) and (text or name == "__len__")):
            missing.append(function.__qualname__)
    assert missing == []


def use_the_pure_functions(space, design, freqs):
    lattice, x, f = design.lattice, design.points(), jl.testfunctions.kink
    y, values = f(x), f(lattice.points())
    space.r(freqs.to_array()), space.kernel(x[:3, None], x[None]), jl.s_n(space, lattice)
    jl.testfunctions.kink_coefficients([[0, 1]]), jl.testfunctions.reciprocal(x, q=2)
    jl.lfft(design, freqs, jl.lfft_adjoint(design, freqs, y))
    _, info = jl.lsqr(lambda v: x @ v, lambda u: x.T @ u, y, tol=1e-6, maxiter=9)
    classical = jl.fit_classical(lattice, freqs, values)
    fourier = jl.fit_least_squares(lattice, freqs, values, solver="auto")
    kernel = jl.fit_kernel(space, lattice, np.ones((257, 3)), noise=0.1)
    for model in fourier, kernel:
        model(x), model.on_lattice([0.1, 0.2])
    kernel.predictive_variance(x), kernel.mean()
    fourier.mean(), fourier.variance(), fourier.sobol().second
    error = jl.l2_error(KEY, fourier, f, shifts=2)
    jl.loo_loss(space, lattice, values), jl.likelihood_loss(space, lattice, values, noise=0.0)
    tuned = jl.tune_weights(
        space, lattice, values, loss=lambda s, *_: s.weights.gamma[0], optimizer=optax.sgd(0.1)
    )
    check_attributes(lattice.shifted(x[0]), info, classical, fourier, kernel, error, tuned)


def use_the_papers_methods(folder):
    space = jl.Korobov(1, jl.ProductWeights([0.2, 0.1]))
    lattice = jl.cbc(space, jl.next_prime(256), progress=lambda _: None)
    freqs = jl.reconstructing_set(space, lattice)
    design = jl.subsample(KEY, lattice, 40, replace=False)
    families = jl.PODWeights(np.ones(2), [1, 2, 3]), jl.SPODWeights(np.ones((2, 3)), (1.0,))
    check_attributes(space, space.weights, *families, design, freqs)
    jl.is_reconstructing(jl.reconstructing_lattice(freqs), jl.classical_set(space, lattice))
    jl.greedy_subsample(lattice, jl.hyperbolic_cross(space, size=9), 12)
    jl.Frequencies.from_array(np.eye(2)), jl.Subsample(lattice, np.arange(3))
    jax.eval_shape(use_the_pure_functions, space, design, freqs)  # types need no compilation

    bounds = jl.bounds
    for bound in "classical_bound reconstruction_radius subsampled_bound korobov_bound".split():
        getattr(bounds, bound)(space, lattice)
    bounds.subsample_size(freqs), bounds.tail_sum(space, freqs), bounds.cg_iterations(3, 1e-8)
    bounds.c_lambda(space, 1), bounds.cbc_bound(space, 257)
    bounds.computed_bound(space, design, freqs)

    jl.write_lattice(folder / "z.txt", lattice), jl.read_lattice(str(folder / "z.txt"), dim=1)
    for obj in space, *families, design, freqs:
        jl.save(folder / "stored", obj), jl.load(folder / "stored")
    ax = jl.plot.design(design, (1, 0), color="k")
    jl.plot.frequencies(freqs, ax=ax), jl.plot.weights(space, ax=ax), jl.plot.history([1], ax=ax)
    jl.plot.convergence([10, 100], np.array([0.1, 0.01]), ax=ax)


def use_surrogates(folder):
    domain = jl.Inputs({"a": stats.norm(0, 1), "b": (0, 1)})
    with ThreadPoolExecutor(1) as pool:
        s = jl.approximate(
            lambda x: {"sum": x.sum(axis=1), "both": x},
            domain,
            16,
            key=KEY,
            executor=pool,
            checkpoint=folder / "run",
        )
    plan = jl.plan(domain, 8, design="even").extended(16)
    x = plan.points()
    frame = pd.DataFrame(x, columns=["a", "b"])
    s(x), s(frame), s.mean(), s.variance()
    check_attributes(s, s.basis, s.sobol(), plan, domain, jl.Torus(2), jl.Box(0, [1, 2]))
    check_attributes(s.basis.by_input(), jl.Categories(["a", "b"], probabilities=[0.2, 0.8]))
    jl.Inputs.from_data(frame), jl.Inputs.from_data(x), jl.Inputs([jl.Categories([False, True])])
    s({"a": 0.5, "b": x[:, 1]})
    jl.fit(jl.Plan.from_points(domain, frame), frame["a"], rescale=False)
    basis = jl.basis(domain, 6)
    basis = basis.weighted(np.ones(len(basis)))

    def refit(x, noise):
        return jl.fit_surrogate(x, basis, x[:, 0].astype(complex), noise=noise, gradients=x)(x[0])

    jax.eval_shape(refit, x, 0.1)
    for obj in s, s.basis, s.sobol(), plan, domain:
        jl.save(folder / "stored", obj), jl.load(folder / "stored")
    ax = jl.plot.sobol(s, ("both", 0), top=1)
    jl.plot.effects(s, "sum", inputs=["a", 1], ax=ax), jl.plot.spectrum(s, ax=ax)
    jl.plot.weights(s.basis, top=1), jl.plot.validation(s, "sum", level=0.5)

    def use_the_posterior(posterior, x):
        return posterior.variance(x), posterior.interval(x, 0.5, noise=False)

    posterior = s.posterior()
    jax.eval_shape(use_the_posterior, posterior, x)
    jax.eval_shape(lambda own: (own.draw(KEY, 2), own.leave_one_out()), posterior)
    for cls in jl.Basis, jl.Frequencies, jl.Plan:
        with pytest.raises(TypeError, match="get a|build a"):
            cls()


def test_every_public_call_agrees_with_its_annotations(called, tmp_path):
    use_the_papers_methods(tmp_path)
    use_surrogates(tmp_path)
    assert set(MEMBERS) - called == set()


def test_the_annotation_of_save_names_all_that_it_stores():
    assert all(issubclass(kind.type, schema.Storable) for kind in schema._PUBLIC.values())


ROWS = np.array([[0, 1], [1, 1], [1, 0]])
FORMS = {
    "lists": ROWS.tolist(),
    "tuples of arrays": tuple(jnp.asarray(ROWS)),
    "fractions": [[Fraction(entry) for entry in row] for row in ROWS.tolist()],
    "frame": pd.DataFrame(ROWS),
    "masked": np.ma.masked_array(ROWS),
    "jax": jnp.asarray(ROWS, jnp.bfloat16),
} | {kind: ROWS.astype(kind) for kind in ("bool", "uint8", "longlong", "float16", "object")}


@pytest.mark.parametrize("rows", FORMS.values(), ids=FORMS)
def test_the_annotations_allow_every_form_of_array(called, rows):
    np.testing.assert_array_equal(jl.SPODWeights(rows, [1]).gamma, ROWS)


def test_the_annotations_allow_every_form_of_number_key_and_domain(called):
    for n in 8, 8.0, np.int32(8), jnp.asarray(8):
        assert jl.Lattice(n, pd.Series([1, 3])).n == 8
    for alpha in 2, 2.0, np.float32(2), jnp.asarray(2.0), Fraction(2):
        assert jl.Korobov(alpha, jl.ProductWeights(range(2))).alpha == 2
    for key in KEY, jax.random.PRNGKey(0), np.zeros(4, np.uint32):
        assert jl.subsample(key, jl.Lattice(8, [1]), 3, replace=np.True_).size == 3
    for marginals in np.array([[0, 1], [2, 3]]), [stats.uniform(), np.array([2, 3])]:
        assert jl.Inputs(marginals).upper.tolist() == [1, 3]
    assert jl.Box(np.zeros(2), jnp.ones(()), np.array([True, False])).dim == 2
    records = np.zeros(8, [("a", float), ("b", float)])
    for table in records, {"a": np.zeros(8), "b": [1] * 8}:
        assert jl.Plan.from_points(jl.Inputs({"a": (0, 1), "b": (0, 1)}), table).budget == 8
    assert jl.Plan.from_points(jl.Box(0, 1), np.linspace(0, 1, 8)).budget == 8


@pytest.mark.parametrize(
    "call",
    [
        lambda: jl.Lattice(8, [1, 3]).shifted(np.zeros(3)),
        lambda: jl.ProductWeights(np.ones((2, 2))),
        lambda: jl.testfunctions.kink(jnp.ones(2, complex)),
        lambda: jl.fit(jl.plan(jl.Torus(2), 8), {"a": np.ones(8), "b": np.ones(9)}),
        lambda: jl.subsample(0, jl.Lattice(8, [1])),
    ],
)
def test_the_annotations_refuse_bad_input_but_only_here(call, request):
    with pytest.raises((TypeError, ValueError)) as own:
        call()
    assert not isinstance(own.value, TypeCheckError)
    request.getfixturevalue("called")
    with pytest.raises(TypeCheckError):
        call()
