"""Checkpoints of format 2 open for good. The files in tests/data/format2 are never regenerated."""

import codecs
import collections
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxlat as jl
from jaxlat._sampling.checkpoint import Checkpoint
from jaxlat._sampling.checkpoint_lines import encode_line
from tests.sampling.simulators import cubic, smooth
from tests.sampling.tools import Watched, unfitted  # noqa: F401

pytestmark = pytest.mark.usefixtures("unfitted")
FORMAT_2 = Path(__file__).parents[1] / "data" / "format2"
BOX = jl.Box([0, -1], [1, 2], [True, False])
INPUTS = jl.Inputs({"load": stats.lognorm(0.5), "span": (1, 2)})
Wave = collections.namedtuple("Wave", "phase points")


def tree(x):
    return {"y": cubic(x), "wave": Wave(jax.lax.complex(x[:, 0], x[:, 1]), [jnp.asarray(x)])}


def assert_grown_resumes(path, lacking=8):
    """The file had 16 points and grew to 32, of which 24 are done."""
    f = Watched(smooth)
    values = jl.approximate(f, BOX, 32, checkpoint=path)
    x = Checkpoint(path, BOX, [0, 0]).plan.points()
    np.testing.assert_allclose(values, smooth(x), rtol=1e-13)
    assert f.points == sorted(map(tuple, x[32 - lacking :]))
    np.testing.assert_array_equal(jl.approximate(Watched(f, 0), BOX, 32, checkpoint=path), values)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text,
        lambda text: codecs.BOM_UTF8 + b"\r\n" + text.replace(b"\n", b" \r\n\r\n"),
        lambda text: text.replace(b"\n", b"\r"),
        lambda text: text.decode().encode("utf-16"),
        lambda text: text.rstrip(),
        lambda text: text + text.splitlines()[-1][:70],
    ],
    ids=["as written", "windows", "carriage returns", "utf-16", "no last newline", "cut short"],
)
def test_a_grown_checkpoint_resumes(change, tmp_path):
    (tmp_path / "log").write_bytes(change((FORMAT_2 / "grown.checkpoint").read_bytes()))
    assert_grown_resumes(tmp_path / "log")


def test_laws_trees_and_gradients_open_and_grow(tmp_path):
    path = shutil.copy(FORMAT_2 / "gradients.checkpoint", tmp_path / "log")
    options = {"checkpoint": path, "key": jax.random.key(7), "gradients": True}
    for f, budget in [(Watched(tree, 0), 12), (tree, 16)]:
        values, gradients = jl.approximate(f, INPUTS, budget, **options)
        x = values["wave"].points[0]
        np.testing.assert_array_equal(x, Checkpoint(path, INPUTS, [0, 7]).plan.points())
        np.testing.assert_allclose(values["y"], cubic(x), rtol=1e-13)
        np.testing.assert_allclose(gradients["y"][:, 1], x[:, 0] ** 2, rtol=1e-13)
        np.testing.assert_array_equal(gradients["wave"].phase, [[1, 1j]] * budget)


def test_damage_is_named_and_the_file_left_alone(tmp_path):
    path, content = tmp_path / "log", (FORMAT_2 / "grown.checkpoint").read_bytes()
    header, *batches = content.splitlines(keepends=True)
    for damaged, message in [
        (content.replace(b'"key"', b'"kez"'), "damaged in line 1"),
        (content + header, f"damaged in line {len(batches) + 2}"),
        (content.replace(b"\n", b""), "damaged in line 1"),
        (header + b"".join(batches).replace(b"\n", b""), "damaged in line 2"),
        (encode_line({"format": "jaxlat checkpoint", "version": 3}), "newer version"),
    ]:
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=message):
            jl.approximate(smooth, BOX, 32, checkpoint=path)
        assert path.read_bytes() == damaged
    path.write_bytes(header + b"".join(batches[:-1]))
    assert_grown_resumes(path, lacking=12)


def test_a_header_that_was_cut_short_starts_anew(tmp_path):
    path, f = tmp_path / "log", Watched(smooth)
    path.write_bytes((FORMAT_2 / "grown.checkpoint").read_bytes()[:200])
    for _ in range(2):
        jl.approximate(f, BOX, 8, checkpoint=path)
    assert len(f.points) == 8
