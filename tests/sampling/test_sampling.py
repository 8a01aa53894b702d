import io
import multiprocessing
import re
import signal
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxlat as jl
from jaxlat._core.progress import progress_bar
from jaxlat._sampling.approximate import new_plan
from tests import reference as ref
from tests.sampling.simulators import smooth

BOX, BUDGET, X = jl.Box([0, 0], 1), 64, ref.uniform(10, 2)


class Recorded:
    def __init__(self, fail_after=np.inf, error=RuntimeError):
        self.points, self.fail_after, self.error = [], fail_after, error

    def __call__(self, x):
        if len(self.points) >= self.fail_after:
            raise self.error("the solver diverged")
        self.points += map(tuple, x)
        return smooth(x)


@pytest.fixture(scope="module")
def expected():
    design = new_plan(BOX, BUDGET)
    return jl.fit(design, smooth(design.points()))(X)


def test_each_point_is_evaluated_once(expected):
    f = Recorded()
    ref.assert_close(jl.approximate(f, BOX, BUDGET)(X), expected, 1e-9)
    assert len(f.points) == len(set(f.points)) == BUDGET


def test_process_pool(expected):
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        ref.assert_close(jl.approximate(smooth, BOX, BUDGET, executor=pool)(X), expected, 1e-9)


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("threads", [False, True])
def test_finished_samples_outlive_an_error(error, threads, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    first, second = Recorded(30, error), Recorded()
    with ThreadPoolExecutor(1) as pool, pytest.raises(error, match="diverged") as caught:
        jl.approximate(first, BOX, BUDGET, executor=pool if threads else None)
    path = re.search("checkpoint='(.*)'", caught.value.__notes__[-1])[1]
    ref.assert_close(jl.approximate(second, BOX, BUDGET, checkpoint=path)(X), expected, 1e-9)
    assert len(first.points + second.points) == len(set(first.points + second.points)) == BUDGET


def test_checkpoint_survives_a_kill(expected, tmp_path):
    script = f"""
import os, signal, jaxlat as jl
from tests.sampling.simulators import smooth
calls = []
def f(x):
    calls.append(x)
    if len(calls) == 6:
        os.kill(os.getpid(), signal.SIGKILL)
    return smooth(x)
jl.approximate(f, jl.Box([0, 0], 1), {BUDGET}, checkpoint={str(tmp_path / "log")!r}, batch_size=4)
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], timeout=120)
    assert run.returncode == -signal.SIGKILL
    with (tmp_path / "log").open("ab") as file:
        file.write(b'0badc0de {"rows": [20, 21')  # as if the kill came during a write
    for remaining in (BUDGET - 20, 0):
        f = Recorded()
        ref.assert_close(
            jl.approximate(f, BOX, BUDGET, checkpoint=tmp_path / "log")(X), expected, 1e-9
        )
        assert len(f.points) == remaining


def test_other_checkpoints_are_refused_and_left_alone(tmp_path):
    path = tmp_path / "log"
    jl.approximate(smooth, BOX, 16, checkpoint=path)
    content = path.read_bytes()
    for domain, budget, key in [
        (jl.Box([0, 0], [1, 2]), 16, None),
        (jl.Inputs([(0, 1), (0, 1)]), 16, None),
        (jl.Torus(2), 16, None),
        (BOX, 16, jax.random.key(1)),
    ]:
        with pytest.raises(ValueError, match="another plan"):
            jl.approximate(smooth, domain, budget, key=key, checkpoint=path)
    assert path.read_bytes() == content
    damaged = content.replace(b'"rows": [0', b'"rows": [9')
    for other, message in [
        (damaged, "damaged in line 2"),
        (b"my notes", "not a jaxlat checkpoint"),
    ]:
        path.write_bytes(other)
        with pytest.raises(ValueError, match=message):
            jl.approximate(smooth, BOX, 16, checkpoint=path)
        assert path.read_bytes() == other


@pytest.mark.parametrize(("start", "line_end"), [(b"", b"\n"), (b"\xef\xbb\xbf", b" \r\n\r\n")])
def test_checkpoint_of_format_1_resumes(start, line_end, tmp_path):
    path, f = tmp_path / "log", Recorded()
    content = (Path(__file__).parents[1] / "data" / "format1" / "half.checkpoint").read_bytes()
    path.write_bytes(start + content.replace(b"\n", line_end))
    ref.assert_close(jl.approximate(f, BOX, BUDGET, checkpoint=path)(X), smooth(X), 1e-4)
    assert len(f.points) == BUDGET // 2


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_only_on_a_terminal(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with progress_bar("sampling", total=3) as bar:
        bar.refresh()
    assert ("sampling" in stream.getvalue()) == terminal
