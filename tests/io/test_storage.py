import collections
import hashlib
import json
import pickle
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlat as jl
from jaxlat._surrogate.basis.basis import basis_record
from tests import reference as ref
from tests.io import make_format3
from tests.surrogate import warped
from tests.surrogate.dense import LAWS, MIXED

FORMAT_1 = Path(__file__).parents[1] / "data" / "format1"
FORMAT_2 = FORMAT_1.with_name("format2")
FORMAT_3 = FORMAT_1.with_name("format3")
X = np.array([[0.25, 0.5], [0.7, 0.1]])
LATTICE = jl.Lattice(13, [1, 5], [0.1, 0.2])


def wave(x):
    return 2 + np.sin(2 * np.pi * x[:, 0])


def stored(name):
    return jl.load(FORMAT_1 / f"{name}.jaxlat")


def assert_identical(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert type(a) is type(b)
        np.testing.assert_array_equal(a, b, strict=True)


def test_round_trips_are_exact(tol, tmp_path):
    design, freqs = (
        jl.Subsample(jl.Lattice(13, [1, 5]), [0, 3, 7]),
        jl.Frequencies.from_array([[0, 1]]),
    )
    box, y = jl.Box([0.1, 0], [1.1, 1], [True, False]), ref.normal(13, 2, complex_=True)
    objects = [jl.Korobov(1.5, family()) for family in ref.FAMILIES.values()]
    objects += [design, freqs, jl.Torus(2), jl.plan(box, 16), jl.approximate(wave, box, 16)]
    objects += [
        jl.fit_classical(design.lattice, freqs, y),
        jl.fit_kernel(ref.kink_space(), design.lattice, y),
    ]
    for obj in objects:
        jl.save(tmp_path / "object", obj)
        assert_identical(jl.load(tmp_path / "object"), obj)
    assert [path.name for path in tmp_path.iterdir()] == ["object"]


def test_format_1_opens_for_good():
    for name, family in ref.FAMILIES.items():
        assert_identical(stored(name), jl.Korobov(1.5, family()))
    assert_identical(stored("lattice"), LATTICE)
    assert_identical(stored("subsample"), jl.Subsample(LATTICE, [0, 3, 3]))
    np.testing.assert_array_equal(stored("frequencies").to_array(), [[0, 0], [1, 0], [-1, 0]])
    assert stored("torus").dim == 2 and stored("box").periodic == (True, False)
    ref.assert_close(stored("fourier_model")(X), wave(X), 1e-13)
    ref.assert_close(stored("kernel_model")(LATTICE.points()), wave(ref.points(LATTICE)), 1e-12)
    design = stored("plan")
    ref.assert_close(design.points(), np.load(FORMAT_1 / "plan_points.npy"), 1e-14)
    for surrogate in (
        stored("surrogate"),
        jl.fit(design, wave(design.points()) * design.points()[:, 1]),
    ):
        ref.assert_close(surrogate(X), wave(X) * X[:, 1], 1e-12)
        ref.assert_close([surrogate.mean(), surrogate.variance()], [1, 0.5], 1e-12)


def named(x):
    return {"sum": x.sum(axis=1), "pair": (1j * x[:, :2], [x[:, 0] * x[:, 1]])}


def test_round_trips_of_bases_inputs_trees_and_stacks(tmp_path):
    plan = jl.plan(LAWS, 24)
    s = jl.fit(plan, named(plan.points()))
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), s, s)
    own = jl.Plan.from_points(LAWS, plan.points()).extended(30)
    for obj in (
        LAWS,
        plan,
        own,
        jl.basis(MIXED, 40),
        s.basis,
        s,
        s.sobol(),
        stack,
        jl.load(FORMAT_2 / "bent.jaxlat"),
    ):
        jl.save(tmp_path / "object", obj)
        assert_identical(jl.load(tmp_path / "object"), obj)
        assert_identical(pickle.loads(pickle.dumps(obj)), obj)


def test_named_tuples_keep_their_fields_and_other_containers_are_refused(tmp_path):
    plan, pair = jl.plan(jl.Box(0, 1), 8), collections.namedtuple("Pair", "low high")
    x = plan.points()[:, 0]
    jl.save(tmp_path / "s", jl.fit(plan, pair(x, x + 1)))
    with pytest.raises(TypeError, match="defaultdict cannot be stored"):
        jl.save(tmp_path / "s", jl.fit(plan, collections.defaultdict(list, a=x)))
    assert jl.load(tmp_path / "s").mean().high == pytest.approx(1.5)


def test_a_surrogate_of_format_1_has_statistics_and_a_basis(tmp_path):
    s, plan = stored("surrogate"), stored("plan")
    assert (s.size, s.method) == (7, "sparse")
    ref.assert_close(s.sobol().first, [1 / 4, 2 / 3], 1e-12)
    ref.assert_close(s.sobol().second, [[0, 1 / 12], [1 / 12, 0]], 1e-12)
    ref.assert_close(jl.fit_surrogate(plan, s.basis, 2 * s(plan.points()))(X), 2 * s(X), 1e-10)
    jl.save(tmp_path / "again", s)
    assert_identical(jl.load(tmp_path / "again"), s)


def test_format_2_opens_for_good():
    found = {path.stem: jl.load(path) for path in FORMAT_2.glob("*.jaxlat")}
    for path in FORMAT_1.glob("*.jaxlat"):
        if path.stem not in ("plan", "surrogate"):
            assert_identical(found[path.stem], stored(path.stem))
    ref.assert_close(found["plan"].points(), np.load(FORMAT_1 / "plan_points.npy"), 1e-14)
    ref.assert_close(found["surrogate"](X), wave(X) * X[:, 1], 1e-12)
    ref.assert_close(found["stack"].mean(), [1, 2], 1e-12)
    ref.assert_close(found["indices"].second[0, 1], 1 / 12, 1e-12)
    assert found["basis"].degrees.tolist() == [[0, 0], [1, 0], [-1, 0], [0, 1]]
    warped = found["bent"]  # of a power law, with bent ranges and a scale
    figures = [warped([4.0, 2, 3]), warped.mean(), warped.variance()]
    ref.assert_close(figures, [1.7525705693344649, 3.2724281806461084, 10.393052609765771], 1e-12)
    ref.assert_close(figures[0], 4**0.6 * 2**-1.5 * 3**0.7, 1e-4)
    ref.assert_close(
        warped.basis._output_warp, [0.25796573, 17.75584645, 2.1156262, -0.95715432], 1e-8
    )
    assert found["inputs"].names == LAWS.names
    x, tree = np.array([[2.0, 1.5, 1.2]]), found["tree"]
    jax.tree.map(lambda a, b: ref.assert_close(a, b, 1e-6), tree(x), named(x))
    assert tree.mean()["sum"] == pytest.approx(4.5 + np.exp(1 / 8), rel=1e-6)


def test_format_3_opens_for_good():
    """`make_format3.py` wrote the files. Their numbers are the arguments of the formulas."""
    found = {path.stem: jl.load(path) for path in FORMAT_3.glob("*.jaxlat")}
    x = np.array([[-1.5, 100.0, 0.4], [0.5, 20.0, 0.1]])
    basis = found["basis"]
    assert_identical(basis, found["leaves"].basis)
    parts = warped.draw(basis)
    ref.assert_close(found["static"](x), warped.all_values(basis, x, *parts[:2]), 1e-12)
    ref.assert_close(found["leaves"](x), warped.all_values(basis, x, *parts), 1e-12)
    ref.assert_close(found["stack"](x), warped.all_values(basis, x, *parts).T, 1e-12)


def test_fits_and_laws_of_format_3_give_what_they_gave():
    table, growth, irregular = (
        jl.load(FORMAT_3 / f"{name}.jaxlat") for name in ("table", "growth", "irregular")
    )
    with np.load(make_format3.EXPECTED) as expected:
        ref.assert_close(make_format3.plan_irregularly(irregular), expected["irregular"], 1e-12)
        for name, s in ("table", table), ("growth", growth):
            for key, found in make_format3.measure(s).items():
                np.testing.assert_allclose(found, expected[f"{name} {key}"], 1e-5, atol=1e-12)
    ref.assert_close(table({"metal": "brass", "bolts": 2, "t": 0.5}), [3.5, 0.25], 1e-3)
    assert basis_record(growth.basis).terms.node_terms is not None


def test_files_of_every_format_are_saved_again_whole_in_format_3(tmp_path):
    for path in FORMAT_1.parent.glob("format*/*.jaxlat"):
        obj = jl.load(path)
        jl.save(tmp_path / "again", obj)
        assert_identical(jl.load(tmp_path / "again"), obj)
    with zipfile.ZipFile(tmp_path / "again") as archive:
        assert json.loads(archive.read("manifest.json"))["version"] == 3
    for folder in FORMAT_1, FORMAT_2:  # they gain no leaves
        assert len(jax.tree.leaves(jl.load(folder / "surrogate.jaxlat"))) == 6


@pytest.mark.parametrize(
    ("domain", "budget", "seed", "digest"),
    [
        (jl.Torus(1), 8, None, "159babd4080f"),
        (jl.Box(-3, 7.1), 100, 1, "f003d3790e02"),
        (jl.Torus(30), 129, 2, "782f653ff861"),
        (MIXED, 17, None, "0329fec95574"),
        (MIXED, 2500, 77, "a989531125ad"),
    ],
)
def test_plans_keep_the_points_of_the_first_release(domain, budget, seed, digest, tol):
    points = jl.plan(domain, budget, key=None if seed is None else jax.random.key(seed)).points()
    # The last bit of a cosine may differ between machines.
    assert hashlib.sha256(points.astype(np.float32).tobytes()).hexdigest()[:12] == digest


def test_float64_is_not_narrowed_silently(float32):
    with pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        assert stored("lattice").shift.dtype == np.float32
    assert stored("plan").points().dtype == np.float64


def test_damage_is_noticed(tmp_path):
    content, path = (FORMAT_1 / "lattice.jaxlat").read_bytes(), tmp_path / "damaged"
    for cut in range(0, len(content), 37):
        path.write_bytes(content[:cut])
        with pytest.raises(ValueError, match="damaged"):
            jl.load(path)
    for place in range(len(content)):
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x10]) + content[place + 1 :])
        try:
            assert_identical(jl.load(path), LATTICE)  # the byte was a date, or the like
        except ValueError as error:
            assert "damaged" in str(error)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_archive_that_was_unpacked_edited_and_packed_again(encoding, tmp_path):
    with (
        zipfile.ZipFile(FORMAT_2 / "lattice.jaxlat") as source,
        zipfile.ZipFile(tmp_path / "again", "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        manifest = json.dumps(json.loads(source.read("manifest.json")), indent=2)
        archive.writestr(".DS_Store", b"")
        archive.writestr("manifest.json", manifest.replace("\n", "\r\n").encode(encoding))
        for name in source.namelist()[1:]:
            archive.writestr(name, source.read(name))
    assert_identical(jl.load(tmp_path / "again"), LATTICE)


def test_newer_formats_are_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "new", "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": "jaxlat", "version": 99}))
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        jl.load(tmp_path / "new")


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(*args, **options):
        raise OSError("no space left")

    jl.save(tmp_path / "file", LATTICE)
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="no space"):
        jl.save(tmp_path / "file", jl.Lattice(5, [1]))
    assert_identical(jl.load(tmp_path / "file"), LATTICE)
    assert len(list(tmp_path.iterdir())) == 1
