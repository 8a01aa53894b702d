"""Finished samples outlive failures of f, of workers and of the disk."""

import errno
import multiprocessing
import os
import signal
import stat
import threading
import time
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)

import numpy as np
import pytest

import jaxlat as jl
from jaxlat._sampling.checkpoint import Checkpoint
from tests.sampling.simulators import Logged, smooth
from tests.sampling.tools import Watched, cube, offer, points_of, rows_on_disk, unfitted  # noqa: F401

pytestmark = pytest.mark.usefixtures("unfitted")
BOX, BUDGET = cube(2), 48
X = points_of(BOX, BUDGET)


def assert_resumes(path, kept):
    f = Watched(smooth)
    np.testing.assert_allclose(jl.approximate(f, BOX, BUDGET, checkpoint=path), smooth(X))
    assert len(f.points) == BUDGET - kept


def test_f_may_change_directory(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.chdir(tmp_path)
    f = Watched(lambda x: os.chdir(tmp_path / "scratch") or smooth(x), 4)
    with pytest.raises(RuntimeError) as caught:
        jl.approximate(f, BOX, BUDGET, checkpoint="log")
    assert offer(caught.value) == (len(f.points), str(tmp_path / "log"))
    assert_resumes(tmp_path / "log", len(f.points))


def test_f_may_delete_the_checkpoint(tmp_path):
    path = tmp_path / "log"
    jl.approximate(lambda x: path.unlink() or smooth(x), BOX, BUDGET, checkpoint=path)
    assert_resumes(path, BUDGET)


def test_batches_are_saved_while_the_slowest_runs_and_ctrl_c_keeps_them(tmp_path):
    path, all_started, release = tmp_path / "log", threading.Barrier(4), threading.Event()

    def f(x):
        row = int(np.flatnonzero((X == x[0]).all(axis=1))[0])
        if row < 4:
            all_started.wait(60)
        if row == 0 or row >= 4:
            raise RuntimeError("the solver diverged")
        if row == 1:
            deadline = time.monotonic() + 60
            while path.read_bytes().count(b"\n") < 3 and time.monotonic() < deadline:
                time.sleep(0.01)
            on_disk.append(path.read_bytes().count(b"\n") - 1)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            release.wait(60)
        time.sleep(0.2)
        return smooth(x)

    on_disk, handler = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    with ThreadPoolExecutor(4) as pool:
        try:
            with pytest.raises(KeyboardInterrupt) as caught:
                jl.approximate(f, BOX, BUDGET, executor=pool, checkpoint=path, batch_size=1)
        finally:
            release.set()
            signal.signal(signal.SIGINT, handler)
    assert on_disk == [2] and offer(caught.value)[0] == 2
    assert_resumes(path, 2)


class NeverRunning(Executor):
    """Its futures can be cancelled while they run, and the first fails before the others end."""

    def __init__(self):
        self.delay = 0.1

    def submit(self, f, x):
        future = Future()

        def finish():
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(f(x))
                except RuntimeError as error:
                    future.set_exception(error)

        threading.Timer(self.delay, finish).start()
        self.delay = 0.4
        return future


def test_runs_are_awaited_if_the_executor_does_not_say_which_have_started(tmp_path):
    f = Logged(tmp_path, X[0], "raise")
    with pytest.raises(RuntimeError) as caught:
        jl.approximate(f, BOX, BUDGET, executor=NeverRunning())
    assert offer(caught.value)[0] == len(f.finished()) > 0


@pytest.mark.parametrize("rescue", [False, True])
def test_the_note_counts_what_the_disk_holds(rescue, tmp_path, monkeypatch):
    path, write, f = tmp_path / "runs" / "log", Checkpoint._write, Watched(smooth)
    path.parent.mkdir()

    def full_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def write_until_full(log, lines, mode):
        if len(f.batches) >= 3 and (log.path == path or not rescue):
            write(log, lines[: len(lines) // 2], mode)
            full_disk()
        return write(log, lines, mode)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space") as caught:
        patch.setattr(Checkpoint, "_write", write_until_full)
        patch.setattr("jaxlat._sampling.checkpoint.atomic_write", full_disk)
        jl.approximate(f, BOX, BUDGET, checkpoint=path, batch_size=4)
    kept, offered = offer(caught.value)
    assert (kept, offered == str(path)) == ((12, False) if rescue else (8, True))
    assert_resumes(offered, kept)


def test_new_files_have_their_folder_synced(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor)))
    jl.approximate(smooth, BOX, 8, checkpoint=tmp_path / "log")
    jl.save(tmp_path / "box", BOX)
    folders = [status.st_ino for status in synced if stat.S_ISDIR(status.st_mode)]
    assert folders == [tmp_path.stat().st_ino] * 2


def assert_blames_pickling(f, executor):
    with pytest.raises(Exception, match="could not pickle f") as caught:
        jl.approximate(f, BOX, BUDGET, executor=executor)
    assert "one point" not in str(caught.value) + str(caught.value.__notes__)


class Locked:
    def __init__(self):
        self.lock = threading.Lock()

    def __call__(self, x):
        return smooth(x)


def test_process_pool_that_cannot_pickle_f_or_loses_a_worker(tmp_path):
    f = Logged(tmp_path, X[10], "die")
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert_blames_pickling(lambda x: x, pool)
        assert_blames_pickling(Locked(), pool)
        with pytest.raises(BrokenExecutor, match="A worker died") as caught:
            jl.approximate(f, BOX, BUDGET, executor=pool)
    assert offer(caught.value)[0] == len(f.finished()) == 10
    assert_resumes(offer(caught.value)[1], 10)


@pytest.fixture(scope="module")
def client():
    import dask
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_dask_client_is_not_an_executor_and_names_pickling(client):
    with pytest.raises(TypeError, match="get_executor"):
        jl.approximate(smooth, BOX, BUDGET, executor=client)
    assert_blames_pickling(Locked(), client.get_executor())


def test_dask_keeps_the_runs_in_flight_and_retries_afresh(client, tmp_path):
    f, path = Logged(tmp_path, X[15], "raise"), tmp_path / "log"
    # While a future for it lives, Dask answers the same pure task with the same error.
    remembered = client.submit(f, X[[15]])
    assert isinstance(remembered.exception(), RuntimeError)
    with pytest.raises(RuntimeError, match="diverged") as caught:
        jl.approximate(f, BOX, BUDGET, executor=client.get_executor(), checkpoint=path)
    assert 15 <= offer(caught.value)[0] == len(f.finished()) < BUDGET - 1
    f.mend()
    values = jl.approximate(f, BOX, BUDGET, executor=client.get_executor(), checkpoint=path)
    np.testing.assert_allclose(values, smooth(X))
    assert len(f.finished()) == len(set(f.finished())) == BUDGET


def test_dask_goes_on_after_a_worker_dies(client, tmp_path):
    f = Logged(tmp_path, X[15], "die once")
    values = jl.approximate(f, BOX, BUDGET, executor=client.get_executor())
    np.testing.assert_allclose(values, smooth(X))
    assert not (tmp_path / "bad").exists()


def test_dask_keeps_the_rest_when_a_point_kills_every_worker(client, tmp_path):
    from distributed import KilledWorker

    f = Logged(tmp_path, X[15], "die")
    with pytest.raises(KilledWorker) as caught:
        jl.approximate(f, BOX, BUDGET, executor=client.get_executor())
    kept, path = offer(caught.value)
    finished = len(set(f.finished()))
    assert kept == len(rows_on_disk(path, BOX, BUDGET))
    # On a busy machine, each of the two workers may die before its last result has left it.
    assert finished >= 15 and finished - 2 <= kept <= finished
    assert_resumes(path, kept)
