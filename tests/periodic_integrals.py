"""The p-Laplacian of a periodic function, by quadratures that share nothing with the package."""

import itertools

import numpy as np
import scipy
from scipy.special import gamma


def constant(n, s, p):
    """That of del Teso, Gómez-Castro and Vázquez (2021)."""
    top = s * p / 2 * (1 - s) * 2 ** (2 * s - 1) * gamma((n + s * p) / 2)
    return top / (np.pi ** ((n - 1) / 2) * gamma((p + 1) / 2) * gamma(2 - s))


def both_ways(u, x, z, p):
    """Φ(u(x) - u(x + z)) + Φ(u(x) - u(x - z))."""
    differences = (
        u(*x) - u(*(a + sign * b for a, b in zip(x, z, strict=True))) for sign in (1, -1)
    )
    return sum(np.sign(d) * abs(d) ** (p - 1) for d in differences)


def from_zero(f, power, reach, count=24):
    """∫ f over (0, reach), where f is z^power times a smooth function of z²."""
    t, weights = scipy.special.roots_jacobi(count // 4, 0.0, (power - 1) / 2)
    z = reach * np.sqrt((1 + t) / 2)
    return reach ** (power + 1) * 2 ** (-(power + 3) / 2) * (f(z) / z**power) @ weights


def on_a_ring(u, x, s, p, period):
    """With Hurwitz's ζ for the kernel, at a point that is no extremum."""
    power, near = 1 + s * p, 0.01 * period

    def integrand(z):
        kernel = sum(scipy.special.zeta(power, a) for a in (z / period, 1 - z / period))
        return both_ways(u, [x], [z], p) * kernel * period**-power

    def singular(z):
        return both_ways(u, [x], [z], p) * z**-power

    cuts = np.linspace(near, period / 2, 30)
    total = from_zero(singular, p - power, near)
    total += scipy.integrate.fixed_quad(lambda z: integrand(z) - singular(z), 0, near, n=12)[0]
    total += sum(
        scipy.integrate.quad(integrand, *x, epsabs=1e-10)[0] for x in itertools.pairwise(cuts)
    )
    return constant(1, s, p) * total


def on_a_torus(u, x, s, p, periods):
    """A smooth cut-off parts the kernel. Polar coordinates take the near part, and an even mesh on
    one period takes all images of the rest. It is good to about four digits.
    """
    power, reach = 2 + s * p, 0.3 * min(periods)

    def near_share(r):
        return np.exp(-((2 * r / reach) ** 6))

    angles = np.pi * (np.arange(1500) + 0.5) / 1500

    def on_circles(r):
        z = np.outer(r, np.cos(angles)), np.outer(r, np.sin(angles))
        return np.pi * both_ways(u, x, z, p).mean(axis=1) * r ** (1 - power) * near_share(r)

    total = from_zero(on_circles, p + 1 - power, reach / 10, 16)
    total += scipy.integrate.fixed_quad(on_circles, reach / 10, reach, n=80)[0]

    z = np.meshgrid(*((np.arange(400) - 199.5) * P / 400 for P in periods), indexing="ij")
    turns = [round(6 * max(periods) / P) for P in periods]
    kernel = np.zeros_like(z[0])
    for shift in itertools.product(
        *(P * np.arange(-n, n + 1) for P, n in zip(periods, turns, strict=True))
    ):
        r = np.hypot(z[0] + shift[0], z[1] + shift[1])
        kernel += r**-power * (1 - near_share(r) if r.min() < reach else 1)
    # The images beyond those are as good as spread evenly.
    a, b = ((n + 0.5) * P for P, n in zip(periods, turns, strict=True))
    edge = np.minimum(a / abs(np.cos(angles)), b / np.sin(angles))
    kernel += 2 * np.pi * np.mean(edge ** (-s * p)) / (s * p) / np.prod(periods)
    total += np.mean(both_ways(u, x, z, p) / 2 * kernel) * np.prod(periods)
    return constant(2, s, p) * total
