"""One solve spread over several processes, each summing its share of the levels or of the pairs.

Start the same command once for each rank. On one machine:

    python examples/cluster.py --processes 2 --rank 0 &
    python examples/cluster.py --processes 2 --rank 1

On a cluster, add `--coordinator HOST:PORT`, an address of the machine of rank 0. Under Slurm:

    srun bash -c 'python examples/cluster.py --coordinator $FIRST_NODE:9911 \\
        --processes $SLURM_NTASKS --rank $SLURM_PROCID'
"""

import argparse

import jax
import jax.numpy as jnp

import fracpde as fp

jax.config.update("jax_enable_x64", True)


def main():
    parser = argparse.ArgumentParser(description="Solve on several processes.")
    parser.add_argument("--coordinator", default="127.0.0.1:9911")
    parser.add_argument("--processes", type=int, required=True)
    parser.add_argument("--rank", type=int, required=True)
    parser.add_argument("--nodes", type=int, default=64, help="on each axis")
    parser.add_argument("--scheme", help="corrected or monotone to sum over pairs")
    parser.add_argument("--save", help="a NetCDF file for the result")
    options = parser.parse_args()

    # Before any array exists. Unless it is bound, the coordinator listens on every interface.
    jax.distributed.initialize(
        options.coordinator,
        options.processes,
        options.rank,
        coordinator_bind_address=options.coordinator,
    )
    mesh = jax.sharding.Mesh(jax.devices(), ("devices",))

    grid = fp.Grid(options.nodes, L=2.5, dim=2)
    op = fp.FractionalPLaplacian(grid, s=0.8, p=2.2, scheme=options.scheme)
    kernel = op.assemble(mesh=mesh).kernel
    held = sum(shard.data.size for shard in kernel.addressable_shards)
    print(f"Rank {options.rank} holds {held / kernel.size:.0%} of the kernel.")
    del kernel

    problem = fp.EvolutionProblem(op, lambda x, y: jnp.exp(-((x - 0.3) ** 2) - 2 * y**2))
    sol = fp.solve(problem, [0.1, 0.5], solver=fp.RK4(), dt=0.01, mesh=mesh)
    if options.rank == 0:
        print(f"max u = {sol.us[-1].max():.12f}, mass = {sol.mass[-1]:.12f}")
        if options.save:
            sol.save(options.save)


if __name__ == "__main__":
    main()
