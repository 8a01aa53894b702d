import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxlat as jl
from jaxlat._tuning import dense, losses, tuning
from jaxlat._tuning.optimizers import Optimizer
from tests import reference as ref

OPTIMISED = True
LATTICE = jl.Lattice(37, [1, 7, 13])


def brute_force(space, x, y, noise):
    """Both losses for one function, with the mean as a further unknown."""
    size = len(y)
    matrix = ref.kernel(space, x, x) + noise * np.eye(size)
    bordered = np.block([[matrix, np.ones((size, 1))], [np.ones((1, size)), 0]])
    errors = []
    for k in range(size):
        rest = np.delete(np.arange(size + 1), k)
        solution = np.linalg.solve(bordered[np.ix_(rest, rest)], np.append(y, 0)[rest])
        errors.append(y[k] - bordered[k, rest] @ solution)
    contrasts = np.linalg.svd(np.ones((1, size)))[2][1:]
    reduced, v = contrasts @ matrix @ contrasts.T, contrasts @ y
    likelihood = np.log(v @ np.linalg.solve(reduced, v) / (v @ v))
    likelihood += np.linalg.slogdet(reduced)[1] / (size - 1)
    return np.log(np.mean(np.square(errors)) / y.var()), likelihood


@pytest.mark.parametrize("kind", ["odd", "even", "subsample"])
def test_losses_match_brute_force(kind, tol):
    design = {
        "odd": jl.Lattice(37, [1, 7, 13]),
        "even": jl.Lattice(32, [1, 7, 13]),
        "subsample": jl.Subsample(jl.Lattice(101, [1, 39, 14]), np.arange(30) ** 2 % 101),
    }[kind]
    space, x = jl.Korobov(1, ref.FAMILIES["product"]()), ref.design_points(design)
    y = np.sin(2 * np.pi * x[:, :2]) + 0.1 * ref.normal(len(x), 2)
    expected = np.mean([brute_force(space, x, column, 0.2) for column in y.T], axis=0)
    # A constant function, a scale and an offset change nothing.
    values = np.column_stack([1e20 * y[:, 0], 7 - y[:, 1], np.ones(len(x))])
    found = [loss(space, design, values, noise=0.2) for loss in (jl.loo_loss, jl.likelihood_loss)]
    np.testing.assert_allclose(found, expected, atol=5 * tol)


def test_large_subsamples_are_dealt_into_blocks(monkeypatch):
    monkeypatch.setattr(losses, "MAX_EXACT", 16)
    monkeypatch.setattr(losses, "BLOCK", 16)
    design = jl.Subsample(jl.Lattice(101, [1, 39, 14]), np.arange(31) ** 2 % 101)
    space, x, y = (
        jl.Korobov(1, ref.FAMILIES["product"]()),
        ref.design_points(design),
        ref.normal(31),
    )
    spreads = [len(y[b::2]) * y[b::2].var() for b in (0, 1)]
    ratios = [np.exp(brute_force(space, x[b::2], y[b::2], 0)[0]) for b in (0, 1)]
    expected = np.log(np.average(ratios, weights=spreads))
    assert float(jl.loo_loss(space, design, y)) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("family", "optimizer"),
    [("product", optax.lbfgs()), ("pod", optax.sgd(50.0)), ("spod", None)],
    ids=["L-BFGS", "overshooting", "default"],
)
def test_tuning_returns_its_best_positive_iterate(family, optimizer):
    space = jl.Korobov(1, ref.FAMILIES[family]())
    y = jl.testfunctions.reciprocal(LATTICE.points())
    tuned = jl.tune_weights(space, LATTICE, y, loss=jl.loo_loss, optimizer=optimizer, steps=25)
    assert type(tuned.space.weights) is type(space.weights)
    assert all((np.asarray(leaf) > 0).all() for leaf in jax.tree.leaves(tuned.space))
    least = float(jl.loo_loss(tuned.space, LATTICE, y))
    assert least == pytest.approx(float(tuned.history.min()))
    assert tuned.history.min() < tuned.history[0] - 1


@pytest.mark.parametrize(("q", "typical", "rebuilt"), [(6, 1000, 10_000), (2.5, 30, 50)])
def test_tuning_finds_the_coordinates_that_matter(q, typical, rebuilt):
    start, x = jl.Korobov(2, jl.ProductWeights(np.full(20, 0.1))), ref.uniform(2048, 20)
    lattice = jl.cbc(start, 4099)

    def gains(shuffle):
        def f(points):
            return jl.testfunctions.reciprocal(points[:, shuffle], q)

        def error(space, lattice):
            return np.linalg.norm(jl.fit_kernel(space, lattice, f(lattice.points()))(x) - f(x))

        tuned = jl.tune_weights(start, lattice, f(lattice.points())).space
        errors = np.array([error(tuned, lattice), error(tuned, jl.cbc(tuned, 4099))])
        return error(start, lattice) / errors

    # On the first lattice the gain depends on which coordinates the shuffle makes alias.
    first, second = np.transpose(
        [gains(np.random.default_rng(s).permutation(20)) for s in range(3)]
    )
    assert np.median(first) > typical
    assert (second > np.maximum(first, rebuilt)).all()


def tuned_history(optimizer, steps=60):
    # Weights of one have logarithms of zero.
    start = jl.Korobov(1, jl.ProductWeights(np.ones(3)))
    y = jl.testfunctions.reciprocal(LATTICE.points())
    return np.asarray(jl.tune_weights(start, LATTICE, y, optimizer=optimizer, steps=steps).history)


UNUSUAL = {
    "lookahead": lambda: optax.lookahead(optax.adam(0.3), 5, 0.5),
    "sophia": lambda: optax.contrib.sophia(0.3),
    "fromage": lambda: optax.fromage(optax.linear_schedule(0, 0.05, 5)),
    "adafactor": lambda: optax.adafactor(0.05),
    "sam": lambda: optax.contrib.sam(optax.adam(0.3), optax.sgd(0.01), opaque_mode=True),
    "polyak": lambda: optax.polyak_sgd(f_min=-30.0),
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_unusual_optimisers_reach_most_of_the_default_s_gain(name):
    found, default = tuned_history(UNUSUAL[name]()), tuned_history(None)
    assert found[0] - found.min() > 0.8 * (default[0] - default.min()) > 1


def test_the_default_loss_on_a_full_lattice_is_the_likelihood():
    start = jl.Korobov(1, jl.ProductWeights(np.ones(3)))
    expected = jl.likelihood_loss(start, LATTICE, jl.testfunctions.reciprocal(LATTICE.points()))
    assert tuned_history(None)[0] == pytest.approx(float(expected))


def test_weight_decay_pulls_towards_the_start():
    history = tuned_history(optax.chain(optax.set_to_zero(), optax.add_decayed_weights(-0.1)), 3)
    assert np.ptp(history) == 0


def test_an_optimiser_that_cannot_run_says_why():
    with pytest.raises(TypeError, match="lookahead passes none"):
        tuned_history(optax.lookahead(optax.polyak_sgd(), 5, 0.5))


def test_optimisers_built_alike_compile_once(caplog):
    with jax.log_compiles():
        first = tuned_history(optax.lbfgs(), 2)
        assert "Compiling jit(_tune)" in caplog.text
        caplog.clear()
        np.testing.assert_array_equal(tuned_history(optax.lbfgs(), 2), first)
    assert "Compiling" not in caplog.text


def test_optimisers_that_differ_are_told_apart():
    rate = np.array(0.1)

    def schedule(_):
        return rate

    builders = [optax.sgd, lambda r: optax.sgd(float(r)), lambda _: optax.sgd(schedule)]
    before = [Optimizer(build(rate)) for build in builders]
    rate *= 2
    assert all(Optimizer(build(rate)) != old for build, old in zip(builders, before, strict=True))
    assert Optimizer(optax.lbfgs(memory_size=3)) != Optimizer(optax.lbfgs())


def test_dense_solves_and_their_derivatives_match_numpy(monkeypatch):
    monkeypatch.setattr(dense, "_LEAST_SPLIT", 4)
    root, change = ref.normal(2, 11, 11)
    matrix, change = root @ root.T + np.eye(11), change + change.T
    right, right_change = ref.normal(2, 11, 3, seed=1)

    def exact(t):
        inverse = np.linalg.inv(matrix + t * change)
        return (
            inverse @ (right + t * right_change),
            inverse.diagonal(),
            -np.log(np.linalg.det(inverse)),
        )

    def found(t):
        return dense.solve_dense(matrix + t * change, right + t * right_change)

    orders = jax.jit(lambda t: (found(t), jax.jacrev(found)(t), jax.hessian(found)(t)))(0.0)
    step = 1e-4
    for *parts, below, at, above in zip(*orders, *map(exact, (-step, 0, step)), strict=True):
        differences = at, (above - below) / (2 * step), (above - 2 * at + below) / step**2
        for part, difference in zip(parts, differences, strict=True):
            ref.assert_close(part, difference, 1e-4)


@pytest.fixture
def bars(monkeypatch):
    """The total of each progress bar, followed by its updates."""
    shown = []

    class Bar(list):
        update = list.append

        def set_postfix_str(self, text, refresh):
            assert np.isfinite(float(text.removeprefix("loss ")))

    def progress_bar(description, total, unit):
        shown.append(Bar([total]))
        return contextlib.nullcontext(shown[-1])

    monkeypatch.setattr(tuning, "progress_bar", progress_bar)
    return shown


def test_a_plain_call_shows_progress_and_equals_a_traced_one_that_has_no_callback(bars):
    space, design = jl.Korobov(1, ref.FAMILIES["product"]()), jl.Subsample(LATTICE, np.arange(20))
    y = jl.testfunctions.reciprocal(design.points())
    plain = jl.tune_weights(space, design, y)
    lowered = jax.jit(jl.tune_weights).lower(space, design, y)
    ((total, *updates),) = bars
    assert total == sum(updates) == 100 and len(updates) > 2
    assert "callback" not in lowered.as_text()
    ref.assert_close(plain.history, lowered.compile()(space, design, y).history, 1e-6)
    assert float(plain.history[0]) == pytest.approx(float(jl.loo_loss(space, design, y)))


def test_a_loss_may_hold_a_traced_value():
    space = jl.Korobov(1, jl.ProductWeights([1.0, 1, 1]))

    def last(goal):
        def loss(space, design, values):
            return jnp.sum((jnp.log(space.weights.gamma) - goal) ** 2)

        options = {"loss": loss, "optimizer": optax.sgd(0.25), "steps": 3}
        return jl.tune_weights(space, LATTICE, np.ones(37), **options).history[-1]

    # Each step halves the distance, so the last loss is 3 (goal / 4)^2.
    assert float(jax.grad(last)(2.0)) == pytest.approx(0.75)


BOX = jl.Box(-np.ones(6), np.ones(6))


def on_box(x):
    return np.exp(np.asarray(x) @ [0.01, 0.1, 0, 1, 0.003, 0.03])


def box_problem():
    plan, flat = jl.plan(BOX, 64), jl.Korobov(3, jl.ProductWeights(np.full(6, 0.1)))
    return flat, plan, on_box(plan.points()), jl.basis(BOX, 200)


def test_tuning_on_a_box_cuts_the_true_error(bars):
    flat, plan, y, basis = box_problem()
    tuned = jl.tune_weights(flat, plan, y, basis=basis)
    assert sum(bars[0][1:]) == 100
    x = 2 * ref.uniform(2000, 6) - 1
    fits = [jl.fit_surrogate(plan, basis.weighted(s), y) for s in (flat, tuned.space)]
    before, after = (np.linalg.norm(fit(x) - on_box(x)) for fit in fits)
    assert 3 * after < before
    assert np.argsort(tuned.space.weights.gamma)[-3:].tolist() == [5, 1, 3]
    gain = 2 * np.log(fits[1].error_estimate / fits[0].error_estimate)
    assert float(tuned.history.min() - tuned.history[0]) == pytest.approx(gain, abs=1e-5)

    at_points = jl.tune_weights(flat, np.asarray(plan.points()), y, basis=basis)
    assert float(at_points.history[0]) == pytest.approx(float(tuned.history[0]))
    with pytest.warns(RuntimeWarning, match="1 of"):
        gapped = jl.tune_weights(flat, plan, np.append(np.nan, y[1:]), basis=basis)
    assert float(gapped.history.min()) == pytest.approx(float(tuned.history.min()), abs=1)


def test_tuning_on_a_box_names_mistakes():
    flat, plan, y, basis = box_problem()
    with pytest.raises(TypeError, match="needs terms"):
        jl.tune_weights(flat, plan, y)
    with pytest.raises(TypeError, match="leave loss out"):
        jl.tune_weights(flat, plan, y, basis=basis, loss=jl.loo_loss)
    with pytest.raises(ValueError, match="dimensions differ"):
        jl.tune_weights(ref.kink_space(), plan, y, basis=basis)
