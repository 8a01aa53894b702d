import gzip

import numpy as np
import pytest
import qmcpy

import jaxlat as jl
from tests import reference as ref

Z = [1, 433, 275, 155]
LDDATA = "# lattice\n# four coordinates\n4 # dimensions\n1024 # 2^10\n# z:\n1\n433\n275\n155\n"
COLUMNS = "".join(f"  {j}   {z}\n" for j, z in enumerate(Z, start=1))
BARE = "1\n433\n275\n155\n"
KUO = "lattice-12345-16-1024.4"


def table(header, row):
    return header + "\n" + "".join(row.format(j=j, z=z) + "\n" for j, z in enumerate(Z, start=1))


def read(tmp_path, content, name="z.txt", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    lattice = jl.read_lattice(tmp_path / name, **options)
    return lattice.n, lattice.z.tolist()


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (LDDATA, {}),
        (LDDATA.removeprefix("# lattice\n").rstrip(), {}),
        ("4\n1024\n" + BARE, {}),
        (COLUMNS, {"name": KUO}),
        ("My vector, 2nd try\nj,z_j\n" + COLUMNS.replace("   ", ","), {"n": 1024}),
        ('"j";"z"\n' + COLUMNS.replace("   ", ";"), {"n": 1024}),
        (COLUMNS.replace("   ", "\t"), {"n": 1024}),
        ("z\n" + BARE, {"n": 1024}),
        ("[1, 433, 275, 155]", {"n": 1024}),
        (LDDATA.replace("# lattice", "# lattice rule, not a polynomial lattice"), {}),
        ("# better than Sobol' points or any digital net\n4\n1024\n" + BARE, {}),
        ("# Sobol points did worse\n" + BARE, {"n": 1024}),
        ("# lattice from a friend\n" + BARE, {"n": 1024}),
        ("Vector z for j = 1 to 4\n" + COLUMNS, {"n": 1024}),
        (table("z,j", "{z},{j}"), {"n": 1024}),
        ("```csv\n" + table("z,j", "{z},{j}") + "```\n", {"n": 1024}),
        (table("", "{z} {j}"), {"n": 1024}),
        (table("# z_j  j  error", "{z}  {j}  1.5e-3"), {"n": 1024}),
        (table("j,z,note", '{j},{z},"2nd try, like Sobol"'), {"n": 1024}),
        (table("note;weight;Z;index", "run {j};0,5;{z};{j}"), {"n": 1024}),
        (table("j\tnote\tz", "{j}\t\t{z}"), {"n": 1024}),
        (table("j,z,note", "{j},{z},#N/A"), {"n": 1024}),
        (table("", "{j} {z} checked on 3 May"), {"n": 1024}),
        ("".join(f"{z:.18e}\n" for z in Z), {"n": 1024}),
    ],
)
def test_forms_and_their_spellings(text, options, tmp_path):
    spellings = [
        text.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")
    ]
    spellings += [text.replace("\n", end) for end in ("\r\n", "\r", "\n\n", " \n")]
    for content in spellings:
        assert read(tmp_path, content, **options) == (1024, Z)


def test_a_first_line_that_starts_with_lattice_settles_one_coordinate(tmp_path):
    assert read(tmp_path, "# lattice rule\n1\n1024\n1\n") == (1024, [1])


def test_npy_and_cutting(tmp_path):
    np.save(tmp_path / f"kuo.{KUO}.npy", np.array(Z, np.uint64))
    lattice = jl.read_lattice(tmp_path / f"kuo.{KUO}.npy", n=256, dim=2)
    assert (lattice.n, lattice.z.tolist()) == (256, [1, 433 % 256])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (BARE, {}, "pass n"),
        (LDDATA, {"n": 1000}, "only divisors"),
        (LDDATA, {"n": 2048}, "only divisors"),
        (LDDATA, {"dim": 5}, "fewer than dim"),
        (LDDATA[:-4], {}, "truncated"),
        ("4\n1024\n1\n433\n", {"n": 1024}, "truncated"),
        (COLUMNS[:-10], {"name": KUO}, "truncated"),
        ("1\n" + "433\n" * 8 + "14", {"n": 1024}, "truncated"),
        ("", {}, "empty"),
        ("j,z\n1,\n2,\n3,\n4,\n", {"n": 1024}, "z is missing"),
        (BARE.replace("433", "#N/A"), {"n": 1024}, "line 2"),
        (table("j,z,note", "{j},{z},ok").replace("433", ""), {"n": 1024}, "line 3"),
        (table("z,j", "{z},{j}").replace("433", "#N/A"), {"n": 1024}, "line 3"),
        (table("z,j", "{z},{j}").replace("433,2\n", ""), {"n": 1024}, "line 3"),
        (table("z,j", "{z},{j}").replace("1,1", ",1"), {"n": 1024}, "line 2 has an empty field"),
        (table("", "{j},ok,{z}"), {"n": 1024}, "line 2"),
        (table("", "{j} {z} 7"), {"n": 1024}, "line 2"),
        ("# a polynomial lattice\n" + BARE, {"n": 1024}, "polynomial lattice"),
        ("# Sobol direction numbers\n1\n3\n5\n15\n", {"n": 1024}, "digital net"),
        ("# Sobol points\n2\n2\n4\n30\n1 2\n3 4\n", {}, "line 1.*digital net"),
        ("# dnet\n2\n2\n4\n30\n1 2\n3 4\n", {}, "digital net"),
        ("2\n2\n4\n30\n1 2\n3 4\n", {}, "line 5.*Digital net"),
        ("# plattice\n2\n2\n10\n1033\n1\n800\n", {}, "polynomial lattice"),
        (BARE.replace("433", "433.5"), {"n": 1024}, "line 2"),
        (BARE.replace("433", "4.3e2"), {"n": 1024}, "line 2"),
        (BARE.replace("433", "1,433"), {"n": 1024}, "line 2"),
        (BARE.replace("1\n", "l\n"), {"n": 1024}, "line 1"),
        ("NaN\n" + BARE, {"n": 1024}, "line 1"),
        (COLUMNS.replace("  3 ", "  5 "), {"n": 1024}, "line 3"),
        ("1\n1024\n1\n", {}, "line 2"),
        (gzip.compress(BARE.encode(), mtime=0), {}, "compressed"),
        (b"\x93NUMPY\x01", {}, "truncated"),
    ],
)
def test_doubtful_files_are_refused(content, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, **options)


@pytest.mark.parametrize("z", [[1], [7, 1], Z])
def test_written_files_read_back(z, tmp_path):
    jl.write_lattice(tmp_path / "z.txt", jl.Lattice(1024, z))
    assert np.loadtxt(tmp_path / "z.txt", int).tolist() == [len(z), 1024, *z]
    assert jl.read_lattice(tmp_path / "z.txt").z.tolist() == z


def test_points_order_and_kernel_agree_with_qmcpy():
    options = {"generating_vector": np.array(Z, np.uint64), "m_max": 10, "seed": 1}
    theirs = qmcpy.Lattice(4, **options)(64)
    ours = np.asarray(jl.Lattice(64, Z, shift=theirs[0]).points())
    reversed_bits = np.arange(64).reshape([2] * 6).T.ravel()
    ref.assert_close(ours, theirs[reversed_bits], 1e-14)
    ref.assert_close(ours, qmcpy.Lattice(4, order="LINEAR", **options)(64), 1e-14)
    gamma = np.array([1.0, 0.5, 0.2, 0.1])
    for alpha in (1, 2, 3):
        kernel = qmcpy.KernelShiftInvar(4, lengthscales=gamma, alpha=alpha)
        found = jl.Korobov(alpha, jl.ProductWeights(gamma)).kernel(ours, ours[5])
        ref.assert_close(found, kernel(ours, ours[5]), 1e-12)
