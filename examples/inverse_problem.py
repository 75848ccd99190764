"""Recovering s and p from snapshots with 1% noise, with error bars.

optax descends through the whole solve. The error bars come from the Gauss-Newton matrix, which
needs only first derivatives, and are checked by fitting many other draws of the noise.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import fracpde as fp

jax.config.update("jax_enable_x64", True)

TIMES, SENSORS = jnp.array([0.2, 0.5, 1.0, 2.0]), jnp.linspace(0.0, 6.0, 40)
NOISE = 0.01


def observe(grid, exponents):
    op = fp.FractionalPLaplacian(grid, *exponents)
    sol = fp.solve(fp.EvolutionProblem(op, lambda r: jnp.exp(-(r**2))), TIMES, rtol=1e-5)
    return jax.vmap(lambda u: grid.interpolate(u, SENSORS))(sol.us).ravel()


def main(N=48, steps=60, s=0.7, p=2.3, draws=200, seed=0):
    # The data come from another grid, so that the fit cannot profit from shared errors.
    clean, grid = observe(fp.RadialGrid(4 * N, L=5.0), (s, p)), fp.RadialGrid(N, L=3.0)
    noise = NOISE * np.random.default_rng(seed).standard_normal((1 + draws, len(clean)))
    data, *other_data = np.asarray(clean) * np.exp(noise)

    def residuals(exponents, data):
        """In units of the noise."""
        return jnp.log(observe(grid, exponents) / data) / NOISE

    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, steps), b1=0.8, b2=0.9)

    @jax.jit
    def descend(exponents, state):
        gradient = jax.grad(lambda x: jnp.mean(residuals(x, data) ** 2))(exponents)
        change, state = optimizer.update(gradient, state)
        return exponents + change, state

    @jax.jit
    def gauss_newton(exponents, data):
        """One step towards the least squares, and their covariance (JᵀJ)⁻¹."""
        J, left = jax.jacfwd(lambda x: (residuals(x, data),) * 2, has_aux=True)(exponents)
        covariance = jnp.linalg.inv(J.T @ J)
        return exponents - covariance @ J.T @ left, covariance

    def refined(exponents, data):
        for _ in range(3):
            exponents, covariance = gauss_newton(exponents, data)
        return exponents, np.sqrt(np.diag(covariance))

    exponents = jnp.array([0.5, 2.0])
    state = optimizer.init(exponents)
    for _ in range(steps):
        exponents, state = descend(exponents, state)
    fitted, error_bars = refined(exponents, data)
    scatter = np.std([refined(fitted, other)[0] for other in other_data], axis=0, ddof=1)

    print(f"     true  fitted  error bar  scatter of {draws} other fits")
    for row in zip("sp", (s, p), fitted, error_bars, scatter, strict=True):
        print("{}  {:.4f}  {:.4f}  {:9.4f}  {:7.4f}".format(*row))
    return {"fitted": np.asarray(fitted), "error bars": error_bars, "scatter": scatter}


if __name__ == "__main__":
    main()
