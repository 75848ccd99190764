"""The term κ Φ(u - g), which tells the lattice where the boundary lies between its points.

For every p, solutions behave like d^s at a distance d from the boundary, and the operator of that
is zero in a half-plane. At each node κ makes the lattice say so too, for the half-plane of the
nearest point of the boundary. κ is diagonal, so the operator stays the gradient of an energy.
"""

import numpy as np
import scipy

from ...._core.arrays import combined_at, in_batches, magnitude, namespace
from ...._core.special import log_gamma, smooth_step
from ...._core.types import Numbers
from ..geometry.cut_cells import cut_cells
from ..geometry.lattice import BAND, LEAST_DEPTH, RIM, Lattice
from .kernel import Kernel, convolved
from .local import minus_p_laplacian

#: The sum over the half-plane gives way to the integral between these distances from a node.
WINDOW = 10, 20
_NODES_AT_ONCE = 128
_LAYER = 1.4  # the width of the layer in which the lattice's error in ∫ d^s is found


def boundary_weights(
    lattice: Lattice, kernel: Kernel, s: Numbers, p: Numbers, by_fft: bool
) -> Numbers:
    """κ at each node."""
    xp, is_near, weights = namespace(s, p), lattice.depths < BAND, cut_cells(lattice).weights
    # Along a straight edge, and by symmetry, many nodes have the same half-plane.
    normals = np.sort(np.abs(lattice.normals[is_near]), axis=1)
    planes, which = np.unique(
        np.c_[lattice.depths[is_near], normals, weights[is_near]].round(9),
        axis=0,
        return_inverse=True,
    )

    def on_half_planes(rows: Numbers) -> Numbers:
        return _within_window(kernel, s, p, rows) + _beyond_window(s, p, rows[:, 0])

    images = in_batches(on_half_planes, planes, _NODES_AT_ONCE, s, p)
    places = np.full(lattice.size, len(planes))
    places[is_near] = which.ravel()
    images = xp.append(images, 0.0)[places] + _of_cut_cells(lattice, kernel, s, p)
    return _along_the_boundary(lattice, kernel, s, p, by_fft) - images


def _inside_window(r: Numbers) -> Numbers:
    return smooth_step((WINDOW[1] - r) / (WINDOW[1] - WINDOW[0]))


def _power(x: Numbers, exponent: Numbers, least: float = 0.0) -> Numbers:
    """x^exponent, and 0 up to `least`, with finite derivatives."""
    xp = namespace(x, exponent)
    return xp.where(x > least, xp.where(x > least, x, 1.0) ** exponent, 0.0)


def _phi(x: Numbers, p: Numbers) -> Numbers:
    return x * _power(magnitude(x), p - 2, 1e-13)


def _within_window(kernel: Kernel, s: Numbers, p: Numbers, planes: Numbers) -> Numbers:
    """The lattice's operator of (y/d)^s, for rows of d, the normal and the node's weight."""
    i, j = np.mgrid[-WINDOW[1] : WINDOW[1] + 1, -WINDOW[1] : WINDOW[1] + 1]
    d, nx, ny = (planes[:, k, None, None] for k in range(3))
    heights = d + nx * i[None] + ny * j[None]
    w = _power(heights / d * (heights > LEAST_DEPTH), s)
    weights = kernel.table[abs(i), abs(j)] * _inside_window(np.hypot(i, j))
    middle = slice(WINDOW[1] - 1, WINDOW[1] + 2)
    local = minus_p_laplacian(w[:, middle, middle], lambda z: _power(z, p / 2 - 1, 1e-26))
    return (
        _phi(1 - w, p).reshape(len(w), -1) @ weights.ravel()
        + kernel.local * local[:, 0, 0] / planes[:, 3]
    )


def _of_cut_cells(lattice: Lattice, kernel: Kernel, s: Numbers, p: Numbers) -> Numbers:
    """What the nodes within the window add to that, by weighing more or less than a cell."""
    excess, points = cut_cells(lattice).weights - 1, lattice.indices.T
    near, cut = np.flatnonzero(lattice.depths < BAND), np.flatnonzero(excess)
    pairs = scipy.spatial.KDTree(points[near]).sparse_distance_matrix(
        scipy.spatial.KDTree(points[cut]), WINDOW[1], output_type="ndarray"
    )
    i, j = near[pairs["i"]], cut[pairs["j"]]
    weights = kernel.table[tuple(abs(points[i] - points[j]).T)] * (
        excess[j] * _inside_window(pairs["v"])
    )
    change = _phi(1 - (lattice.depths[j] / lattice.depths[i]) ** s, p) - 1
    return combined_at("add", np.zeros(lattice.size), i, weights * change)


def _beyond_window(s: Numbers, p: Numbers, d: Numbers) -> Numbers:
    """The rest of its integral, as one over the distance y from the boundary."""
    xp, sigma, d = namespace(s, p, d), s * p, d[:, None]
    # The kernel's integral along a line at the distance t from the node, times max(t, R)^(1+σ).
    R, t = WINDOW[1], np.linspace(0, WINDOW[1], 161)
    x, dx = (y / 2 for y in np.polynomial.legendre.leggauss(48))
    x = x + 0.5
    radii = np.hypot(t[:, None], R * x[None])
    profile = ((radii / R).clip(min=0.1) ** (-2 - sigma) * (1 - _inside_window(radii))) @ dx
    # Further along that line, in the variable v = (R/τ)^(1+σ).
    slopes = (t[:, None] / R) * x[None] ** (2 / (1 + sigma))
    profile += (1 + slopes**2) ** (-1 - sigma / 2) @ (2 * x * dx) / (1 + sigma)

    def along_lines(t_wanted: Numbers) -> Numbers:
        distances = abs(t_wanted)
        return 2 * xp.interp(distances, t, profile) * xp.maximum(distances, R) ** (-1 - sigma)

    step, last = 0.08, np.exp(8.0)
    y = np.exp(np.arange(-10 + step / 2, 8, step))[None]
    within = (_phi(1 - (y / d) ** s, p) * along_lines(y - d) + along_lines(y + d)) @ (step * y[0])
    # Beyond the last of those, in the variable (last/y)^s.
    inwards = _phi(x[None] - (last / d) ** s, p) * (1 - d * x[None] ** (1 / s) / last) ** (
        -1 - sigma
    )
    tails = inwards @ dx / s * last**-sigma + (last + d[:, 0]) ** -sigma / sigma
    return within + 2 * profile[-1] * tails


def _along_the_boundary(
    lattice: Lattice, kernel: Kernel, s: Numbers, p: Numbers, by_fft: bool
) -> Numbers:
    """What makes up for the lattice's error in the parts of the boundary that no window covers.

    Along an edge that follows the lattice, that error does not average out, and would be of first
    order. It is the sum of d^s within a thin layer, less a smooth function with the same moments,
    and what the weights of cut cells add to it. It fades out for a steep kernel, which would feel
    the higher moments and hardly reaches so far.
    """
    xp, depths = namespace(s, p), lattice.survey.depths
    t = depths.clip(-9, 9) / _LAYER
    even, odd = (xp.exp(log_gamma((k + s) / 2)) / np.sqrt(np.pi) for k in (1, 2))
    smooth = _LAYER**s * (even / 2 * (1 + s * (t * t - 0.5)) + odd * t)
    excess = np.pad(lattice.filled(cut_cells(lattice).weights - 1) * lattice.is_node, RIM)
    profile = _power(depths, s, LEAST_DEPTH)
    defects = (np.exp(-t * t) * (profile - smooth) + excess * profile)[None]
    offsets = np.arange(len(kernel.table))
    beyond = kernel.table * (1 - _inside_window(np.hypot(offsets[:, None], offsets[None])))
    near, far = (
        lattice.nodal(convolved(x, defects, RIM, by_fft)[0]) for x in (beyond, kernel.table)
    )
    # Within the layer, d^s runs from 0 to about 1.
    height = lattice.depths.clip(min=1) ** s
    slope = (1 - _phi(1 - 1 / height, p)) * smooth_step((6 - s * p) / 2)
    return slope * xp.where(lattice.depths < BAND, near, far)
