"""The plain scripts of wide.py and stiff_peer.py, in NumPy and SciPy.

They get the discretisation for nothing: a matrix, or a compiled operator with its Jacobian.
"""

import numpy as np
import scipy

import fracpde as fp


def matrix_of(op):
    return np.asarray(op.jacobian(np.zeros(op.grid.shape)))


def sum_over_pairs(kernel, p, u):
    """Σ_j K_ij Φ(u_i - u_j), in blocks of rows. One block of the `kernel` stands for all."""
    u = np.ravel(u)
    blocks = (u[k : k + len(kernel), None] - u for k in range(0, len(u), len(kernel)))
    return np.concatenate(
        [(kernel[: len(d)] * np.sign(d) * abs(d) ** (p - 1)).sum(1) for d in blocks]
    )


def smoothed(problem):
    return (
        problem.term.vector_field.smoothed(fp.BDF.smoothing_per_rtol).operators[0].for_steps(True)
    )


def by_bdf(apply, jacobian, u0, ts, rtol=3e-7):
    return scipy.integrate.solve_ivp(
        lambda t, u: -np.asarray(apply(u)),
        (0.0, ts[-1]),
        np.asarray(u0),
        "BDF",
        ts,
        jac=lambda t, u: -np.asarray(jacobian(u)),
        rtol=rtol,
        atol=1e-3 * rtol,
    ).y.T


def by_explicit_steps(rate, u0, t, rtol=1e-6):
    def flat(t, u):
        return np.ravel(rate(u.reshape(u0.shape)))

    steps = scipy.integrate.solve_ivp(
        flat, (0, t), np.ravel(u0), t_eval=[t], rtol=rtol, atol=rtol / 1e3
    )
    return steps.y.reshape(1, *u0.shape)


def by_integrating_factor(symbol, reaction, u0, t, steps=20):
    """RK4 on a torus, for u over the exponential of its linear part. It reaches six digits."""
    h, modes = t / steps, scipy.fft.rfft2(u0)
    half = np.exp(-h / 2 * symbol)

    def added(modes):
        return h * scipy.fft.rfft2(reaction(scipy.fft.irfft2(modes)))

    for _ in range(steps):
        a = added(modes)
        b = added(half * (modes + a / 2))
        c = added(half * modes + b / 2)
        d = added(half * (half * modes + c))
        modes = half * (half * (modes + a / 6) + (b + c) / 3) + d / 6
    return scipy.fft.irfft2(modes)[None]


def by_arnoldi(matrix, u0, ts, count=60, shift=0.05):
    """exp(-t matrix) u0, by shift and invert."""
    factors = scipy.linalg.lu_factor(np.eye(len(u0)) + shift * matrix)
    basis, projected = np.zeros((count + 1, len(u0))), np.zeros((count + 1, count))
    basis[0] = u0 / np.linalg.norm(u0)
    for k in range(count):
        image = scipy.linalg.lu_solve(factors, basis[k], check_finite=False)
        for _ in range(2):
            projected[:, k] += (shares := basis @ image)
            image -= shares @ basis
        projected[k + 1, k] = np.linalg.norm(image)
        basis[k + 1] = image / projected[k + 1, k]
    generator = (np.linalg.inv(projected[:-1]) - np.eye(count)) / shift
    columns = np.array([scipy.linalg.expm(-t * generator)[:, 0] for t in ts])
    return np.linalg.norm(u0) * columns @ basis[:-1]


def by_newton(residual, jacobian, u):
    """Newton's method, with steps that are halved until the residual falls."""
    u = np.array(u)
    for _ in range(60):
        now = np.asarray(residual(u))
        step = np.linalg.solve(np.asarray(jacobian(u)), now)
        if abs(step).max() < 1e-9 * abs(u).max():
            break
        while np.linalg.norm(residual(u - step)) > np.linalg.norm(now) and abs(step).max() > 1e-6:
            step /= 2
        u -= step
    return u


def with_memory(matrix, reaction, u0, order, t, steps=1000):
    """The L1 scheme on even steps, with an explicit reaction. It reaches about three digits."""
    weights = np.diff(np.arange(steps + 1) ** (1 - order))
    factor = scipy.special.gamma(2 - order) * (t / steps) ** order
    factors = scipy.linalg.lu_factor(np.eye(len(u0)) + factor * matrix)
    u, changes = np.array(u0), np.zeros((steps, len(u0)))
    for n in range(steps):
        past = weights[n:0:-1].copy() @ changes[:n]
        following = scipy.linalg.lu_solve(
            factors, u - past + factor * reaction(u), check_finite=False
        )
        changes[n], u = following - u, following
    return u[None]
