"""The local p-Laplacian: the gradient of the mean of |∇u|^p/p over the four one-sided gradients.

It is a sum over the edges of the lattice with positive weights, so it keeps the maximum principle.
"""

from collections.abc import Callable

from ..._runtime.arrays import Numbers


def minus_p_laplacian(
    v: Numbers, power: Callable[[Numbers], Numbers], areas: Numbers = None
) -> Numbers:
    """-div(|∇v|^(p-2) ∇v) within the outermost points of pictures. `power` is z ↦ z^(p/2-1).

    In the energy, the gradients at each point count with its share of the `areas`, if given.
    """
    dx, dy = v[..., 1:, :] - v[..., :-1, :], v[..., 1:] - v[..., :-1]
    # The corners of each square, by its edge along x and its edge along y.
    (a, b), (c, d) = (
        [power(x * x + y * y) for y in (dy[..., :-1, :], dy[..., 1:, :])]
        for x in (dx[..., :-1], dx[..., 1:])
    )
    if areas is not None:
        a, b = a * areas[:-1, :-1], b * areas[1:, :-1]
        c, d = c * areas[:-1, 1:], d * areas[1:, 1:]
    flux_x = dx[..., 1:-1] * ((a + b)[..., 1:] + (c + d)[..., :-1])
    flux_y = dy[..., 1:-1, :] * ((a + c)[..., 1:, :] + (b + d)[..., :-1, :])
    return (flux_x[..., :-1, :] - flux_x[..., 1:, :] + flux_y[..., :-1] - flux_y[..., 1:]) / 4
