"""The local p-Laplacian: the gradient of the mean of |∇u|^p/p over the four one-sided gradients.

It is a sum over the edges of the lattice with positive weights, so it keeps the maximum principle.
"""

from collections.abc import Callable

from ...._core.types import Numbers


def minus_p_laplacian(
    v: Numbers, power: Callable[[Numbers], Numbers], faces: Numbers | None = None
) -> Numbers:
    """-div(|∇v|^(p-2) ∇v) within the outermost points of pictures. `power` is z ↦ z^(p/2-1).

    `faces` may hold, for each axis, a picture of the open length of the face after each point. The
    flux through a face is then in proportion to that, and so is its share in a gradient's length.
    """
    dx, dy = v[..., 1:, :] - v[..., :-1, :], v[..., 1:] - v[..., :-1]
    ahead, behind = slice(1, None), slice(-1)

    def at_corner(i: slice, j: slice) -> Numbers:
        """The power at one corner of each square, from its edges along x and along y."""
        x, y = dx[..., j] ** 2, dy[..., i, :] ** 2
        if faces is None:
            return power(x + y)
        open_x, open_y = faces[0][:-1, j], faces[1][i, :-1]
        return power((open_x * x + open_y * y) * (2 / (open_x + open_y).clip(min=1e-9)))

    (a, b), (c, d) = ([at_corner(i, j) for i in (behind, ahead)] for j in (behind, ahead))
    flux_x = dx[..., 1:-1] * ((a + b)[..., 1:] + (c + d)[..., :-1])
    flux_y = dy[..., 1:-1, :] * ((a + c)[..., 1:, :] + (b + d)[..., :-1, :])
    if faces is not None:
        flux_x, flux_y = flux_x * faces[0][:-1, 1:-1], flux_y * faces[1][1:-1, :-1]
    return (flux_x[..., :-1, :] - flux_x[..., 1:, :] + flux_y[..., :-1] - flux_y[..., 1:]) / 4
