"""Fit a batch of functions that is spread over several processes.

    python examples/multi_process.py

starts two processes on this machine. On a cluster, run it once a host with --process, --processes
and the first host's --address.
"""

import argparse
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as Spec

import jaxlat as jl


def work(options):
    jax.config.update("jax_enable_x64", True)
    address = f"{options.address}:{options.port}"
    jax.distributed.initialize(
        address, options.processes, options.process, coordinator_bind_address=address
    )
    mesh = jax.make_mesh((jax.device_count(),), ("functions",))

    # The same arguments give the same design in every process.
    space = jl.Korobov(1, jl.ProductWeights([0.5, 0.5]))
    lattice = jl.cbc(space, 4096)
    design = jl.subsample(jax.random.key(0), lattice)
    freqs = jl.reconstructing_set(space, lattice)
    powers = np.linspace(1, 2, 4 * jax.device_count())
    kink, x = jl.testfunctions.kink(design.points()), np.random.default_rng(0).random((100, 2))

    def sample(index):
        return np.asarray(kink)[:, None] ** powers[index[1]]

    # Each process samples only its own functions, and the fit leaves them there.
    sharding = NamedSharding(mesh, Spec(None, "functions"))
    values = jax.make_array_from_callback((design.size, len(powers)), sharding, sample)
    predictions = jl.fit_least_squares(design, freqs, values)(x)

    shards, gap = predictions.addressable_shards, 0.0
    for shard in shards:
        alone = jl.fit_least_squares(design, freqs, sample(shard.index))(x)
        gap = max(gap, float(jnp.abs(np.asarray(shard.data) - alone).max()))
    held = sum(shard.data.shape[1] for shard in shards)
    print(
        f"Process {options.process} holds {held} of {len(powers)} functions. "
        f"Largest difference from one device: {gap:.1e}\n",
        end="",
    )
    jax.distributed.shutdown()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--address", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=29500)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--process", type=int, help="this one's number; by default, start them all")
    options = parser.parse_args()
    if options.process is not None:
        return work(options)
    command = [sys.executable, *sys.argv, "--process"]
    children = [subprocess.Popen([*command, str(i)]) for i in range(options.processes)]
    sys.exit(any([child.wait() for child in children]))


if __name__ == "__main__":
    main()
