"""What the tests of batches, executors and checkpoints share."""

import functools
import importlib
import re
import tempfile

import jax
import numpy as np
import pytest

import jaxlat as jl
from jaxlat._sampling.approximate import new_plan
from jaxlat._sampling.checkpoint import Checkpoint


def _tree(leaves):
    arrays, structure = leaves
    return arrays[0] if structure is None else jax.tree.unflatten(structure, arrays)


def _samples(plan, values, gradients, **_):
    return _tree(values) if gradients is None else (_tree(values), _tree(gradients))


@functools.cache
def _default_plan(domain, size, x64):
    return new_plan(domain, size)


def _remembered_plan(domain, size, key=None):
    """Thousands of runs share a few plans, and choosing their points would take half the time."""
    if key is not None:
        return new_plan(domain, size, key)
    return _default_plan(domain, size, jax.config.jax_enable_x64)


@pytest.fixture
def unfitted(monkeypatch, tmp_path):
    """Makes `approximate` return the values, and any gradients, in place of their fit."""
    module = importlib.import_module("jaxlat._sampling.approximate")
    monkeypatch.setattr(module, "fit", _samples)
    monkeypatch.setattr(module, "new_plan", _remembered_plan)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def points_of(domain, budget):
    """Those that `approximate` takes in a new run."""
    return _remembered_plan(domain, budget).points()


class Watched:
    """Records the batches that f finishes, and raises in place of call number `fail_at`."""

    def __init__(self, f, fail_at=None, error=RuntimeError):
        self.f, self.fail_at, self.error, self.batches = f, fail_at, error, []

    def __call__(self, x):
        if len(self.batches) == self.fail_at:
            raise self.error("the solver diverged")
        result = self.f(x)
        self.batches.append(x.copy())
        return result

    @property
    def sizes(self):
        return [len(batch) for batch in self.batches]

    @property
    def points(self):
        return sorted(tuple(point) for batch in self.batches for point in batch)


def offer(error):
    """The count and the path in the error's note, or None."""
    notes = "\n".join(getattr(error, "__notes__", []))
    found = re.search(r"(\d+) finished samples are kept.*checkpoint='(.*)'", notes)
    return found and (int(found[1]), found[2])


def rows_on_disk(path, domain, budget):
    batches = Checkpoint(path, domain, [0, 0]).batches
    return [row for batch in batches for row in batch.rows]


def cube(dim):
    return jl.Box(np.zeros(dim), 1)
