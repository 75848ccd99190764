"""Recovering s and p from snapshots with 1% noise, by optax through the whole solve."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import fracpde as fp

jax.config.update("jax_enable_x64", True)

TIMES, SENSORS = jnp.array([0.2, 0.5, 1.0, 2.0]), jnp.linspace(0.0, 6.0, 40)


def observe(op):
    sol = fp.solve(fp.EvolutionProblem(op, lambda r: jnp.exp(-(r**2))), TIMES, rtol=1e-5)
    return jax.vmap(lambda u: op.grid.interpolate(u, SENSORS))(sol.us)


def main(N=48, steps=100, s=0.7, p=2.3, seed=0):
    # The data come from another grid, so that the fit cannot profit from shared errors.
    clean = observe(fp.FractionalPLaplacian(fp.RadialGrid(4 * N, L=5.0), s, p))
    data = clean * (1 + 0.01 * np.random.default_rng(seed).standard_normal(clean.shape))

    def misfit(op):
        return jnp.mean((observe(op) / data - 1) ** 2)

    op = fp.FractionalPLaplacian(fp.RadialGrid(N, L=3.0), s=0.5, p=2.0)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, steps), b1=0.8, b2=0.9)
    state = optimizer.init(op)

    @eqx.filter_jit
    def update(op, state):
        loss, gradient = eqx.filter_value_and_grad(misfit)(op)
        gradient = eqx.tree_at(lambda x: x.grid.L, gradient, replace_fn=jnp.zeros_like)  # keep L
        updates, state = optimizer.update(gradient, state)
        return eqx.apply_updates(op, updates), state, loss

    print("step       s       p  rms misfit")
    for step in range(steps):
        op, state, loss = update(op, state)
        if step % 20 == 0 or step == steps - 1:
            print(f"{step:4}  {op.s:.4f}  {op.p:.4f}  {jnp.sqrt(loss):10.2%}")
    print(f"true  {s:.4f}  {p:.4f}")
    return op


if __name__ == "__main__":
    main()
