"""A water tank with 32 electrodes, by finite elements. `reconstruct.py` trains on it.

This is the complete electrode model (Somersalo, Cheney and Isaacson, 1992) on the unit disc:
``∇·σ∇u = 0``, with ``u + z σ ∂u/∂n = U`` under each electrode and no current between them.
"""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay

ELECTRODES, RIM = 32, 256  # and the nodes on the wall, of which an electrode spans five


class Tank:
    """From a square image to the voltages ``(patterns, differences)``.

    A pixel of ``x`` conducts ``water · contrast**x``. The first electrode is at the top, they count
    anticlockwise, and they are as wide as their gaps.
    """

    def __init__(self, currents, differences, size, water=0.793, contrast=100.0, impedance=1e-4):
        self.currents, self.differences = currents, differences
        self.water, self.contrast = water, contrast
        nodes = _nodes()
        triangles = Delaunay(nodes).simplices
        corners = nodes[triangles]
        self.slopes = _slopes(corners, triangles, len(nodes) + ELECTRODES)
        self.pixels = _averages(corners, size)
        self.contact = _contact(len(nodes)) / impedance

    def __call__(self, x):
        return self.currents @ self.fields(x)[-ELECTRODES:] @ self.differences.T

    def adjoint(self, x, w):
        """The gradient in ``x`` of ``sum(w * voltages)``."""
        slopes = self.slopes @ self.fields(x)
        products = np.sum(slopes @ (self.currents.T @ w @ self.differences) * slopes, axis=1)
        change = -products.reshape(2, -1).sum(axis=0) * self.conductivity(x) * np.log(self.contrast)
        return (self.pixels.T @ change).reshape(x.shape)

    def conductivity(self, x):
        return self.water * self.contrast ** (self.pixels @ x.ravel())

    def fields(self, x):
        """The potentials of all nodes and electrodes, for a current from each to the centre."""
        weights = sparse.diags_array(np.tile(self.conductivity(x), 2))
        matrix = (self.slopes.T @ weights @ self.slopes + self.contact).tocsc()[1:, 1:]
        sources = np.eye(matrix.shape[0], ELECTRODES, ELECTRODES - matrix.shape[0])
        found = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(sources)
        return np.pad(found, [(1, 0), (0, 0)])


def _nodes():
    """The centre, and then rings that get finer towards the wall."""
    radii = [*np.linspace(0, 0.92, 24)[1:], 0.953, 0.98, 1]
    counts = [*(8 * round(radius * 20) for radius in radii[:-2]), RIM, RIM]
    rings = [
        1j * radius * np.exp(2j * np.pi * (np.arange(count) + index % 2 / 2 - 0.5) / count)
        for index, (radius, count) in enumerate(zip(radii, counts, strict=True))
    ]
    return np.concatenate([[0], *rings]).view(float).reshape(-1, 2)


def _slopes(corners, triangles, unknowns):
    """Both parts of each triangle's gradient, times the root of its area."""
    plane = np.concatenate([corners, np.ones((len(corners), 3, 1))], axis=2)
    values = np.linalg.inv(plane)[:, :2] * np.sqrt(abs(np.linalg.det(plane)) / 2)[:, None, None]
    rows, columns = np.arange(2 * len(corners)).repeat(3), np.tile(triangles.ravel(), 2)
    entries = values.transpose(1, 0, 2).ravel(), (rows, columns)
    return sparse.csr_array(entries, shape=(2 * len(corners), unknowns))


def _averages(corners, size):
    """Each triangle's mean of the pixels, from six points in it."""
    shares = np.vstack([np.eye(3) * 0.7 + 0.1, 0.45 - 0.35 * np.eye(3)])
    column, row = (((shares @ corners) * [1, -1] + 1) / 2 * size).astype(int).reshape(-1, 2).T
    entries = np.full(len(row), 1 / 6), (np.arange(len(row)) // 6, row * size + column)
    return sparse.csr_array(entries, shape=(len(corners), size**2))


def _contact(nodes):
    """The integral of ``(u − U)²`` under the electrodes, by two Gauss points on each edge."""
    electrode, edge, share = np.meshgrid(
        range(ELECTRODES), range(-2, 2), 0.5 + np.array([-1, 1]) / 12**0.5, indexing="ij"
    )
    first, share = (electrode * RIM // ELECTRODES + edge).ravel(), share.ravel()
    ends = nodes - RIM + first % RIM, nodes - RIM + (first + 1) % RIM, nodes + electrode.ravel()
    rows, values = np.tile(np.arange(len(share)), 3), [1 - share, share, -np.ones_like(share)]
    jumps = sparse.csr_array((np.concatenate(values), (rows, np.concatenate(ends))))
    return jumps.T @ jumps * np.pi / RIM


def inclusions(count, size, seed=0):
    """Images with one to four bodies that do not touch: −1 is plastic, 0 water and 1 metal."""
    rng, line = np.random.default_rng(seed), (np.arange(size) + 0.5) * 2 / size - 1
    places, images = line - 1j * line[:, None], np.zeros((count, size, size), np.int8)
    for image in images:
        taken, wanted = abs(places) > 0.95, rng.choice([1, 2, 2, 3, 3, 4])
        for _ in range(12 * wanted):
            centre = 0.8 * rng.random() ** 0.5 * np.exp(2j * np.pi * rng.random())
            near = (abs(places.real - centre.real) < 0.7) & (abs(places.imag - centre.imag) < 0.7)
            reach = _body(places[near] - centre, rng)
            if not taken[near][reach < 1].any():
                image[near] += rng.choice([-1, 1]) * (reach < 1)
                taken[near] |= reach < 1.2
                if not (wanted := wanted - 1):
                    break
    return images


def _body(places, rng):
    """Below 1 inside an ellipse, a polygon or a lobed shape."""
    places = places * np.exp(2j * np.pi * rng.random()) / rng.uniform(0.13, 0.4)
    stretch = np.exp(rng.choice([0, 0.15, 0.45]) * rng.random())
    places = places.real * stretch + 1j * places.imag / stretch
    kind, angles = rng.random(), np.angle(places)
    if kind < 0.35:
        return abs(places)
    if kind < 0.75:
        side = 2 * np.pi / rng.choice([3, 4, 4, 5])
        return abs(places) * np.cos(angles % side - side / 2) / np.cos(side / 2) ** 0.5
    lobes = sum(rng.uniform(0, 0.25) * np.cos(n * angles + 7 * rng.random()) for n in (2, 3, 4))
    return abs(places) / (1 + lobes)
