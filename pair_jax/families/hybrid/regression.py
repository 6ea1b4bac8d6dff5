"""Learning the data decoder from bare pairs.

Ridge regression spends its examples on every coefficient, and leaves the fine detail as noise. But
in most physics each datum depends on few entries of the unknown: a ray, a blur's footprint. So the
ridge estimate serves to find those entries, and a second regression fits them alone. Held-out
pairs decide which of the two is kept.
"""

import numpy as np
import scipy.linalg
import scipy.sparse

from pair_jax.numerics.linalg import Matrix

_SUPPORTS = (160, 112, 96)  # coefficients of each datum, in each pass
_NEGLIGIBLE = 0.04  # of a datum's largest coefficient


def regress(z: np.ndarray, y: np.ndarray, held_z: np.ndarray, held_y: np.ndarray) -> Matrix:
    """A dense or sparse matrix ``D`` with ``y ≈ z Dᵀ``, for centred rows."""
    moments, cross = z.T @ z, y.T @ z
    dense, noise = _ridge(moments, cross, np.einsum("ij,ij->j", y, y), len(z))
    if z.shape[1] < 2 * _SUPPORTS[0]:
        return dense
    blocks = [slice(first, first + 256) for first in range(0, len(dense), 256)]
    sparse = scipy.sparse.vstack(
        [_sparse_rows(moments, cross[rows], dense[rows], noise[rows], len(z)) for rows in blocks]
    ).tocsr()
    return min((sparse, dense), key=lambda matrix: np.sum((matrix @ held_z.T - held_y.T) ** 2))


def is_white(residuals: np.ndarray) -> bool:
    """Whether under 5% of the rows' energy lies past the Marchenko-Pastur edge of white noise."""
    rows = residuals / (np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-30)
    count, size = rows.shape
    edge = (1 + np.sqrt(count / size)) ** 2
    excess = np.maximum(np.linalg.eigvalsh(rows @ rows.T) - edge, 0).sum()
    return bool(size >= 4 * count and excess < 0.05 * count)


def _ridge(
    moments: np.ndarray, cross: np.ndarray, energies: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The fit whose weight wins generalised cross-validation, and each datum's noise variance."""
    spectrum, axes = scipy.linalg.eigh(moments, driver="evd")
    spectrum, rotated = np.maximum(spectrum, 0).astype(float), cross @ axes
    weights = spectrum[-1] * np.logspace(-6, 0, 31)[:, None]
    explained = (spectrum + 2 * weights) / (spectrum + weights) ** 2
    freedom = np.maximum(count - 1 - np.sum(spectrum / (spectrum + weights), axis=1), 1e-3)
    squares = rotated**2
    total = energies.sum(dtype=float)
    residuals = np.maximum(total - explained @ squares.sum(axis=0, dtype=float), 1e-6 * total)
    best = np.argmin(residuals / freedom**2)
    left = energies - squares @ explained[best].astype(cross.dtype)
    noise = np.maximum(left / freedom[best], 1e-5 * total / count / len(cross))
    rotated /= (spectrum + weights[best]).astype(cross.dtype)
    return rotated @ axes.T, noise.astype(cross.dtype)


def _sparse_rows(
    moments: np.ndarray, cross: np.ndarray, dense: np.ndarray, noise: np.ndarray, count: int
) -> scipy.sparse.csr_array:
    """Reweighted ridge regression on each row's largest coefficients, which tends to the lasso."""
    # Data that the unknown does not reach, such as rays through air, get no coefficients.
    spread = np.sqrt(np.sum(np.linalg.norm(dense, axis=0) > 0))
    signal = np.einsum("ij,ij->i", dense, cross) / noise
    rows = np.flatnonzero(signal > min(0.5 * count, 0.1 * dense.shape[1] + spread))
    values = 2 * dense[rows]  # ridge regression has shrunk them
    columns = np.broadcast_to(np.arange(dense.shape[1]), values.shape)
    for support in _SUPPORTS:
        kept = np.argpartition(-np.abs(values), support, axis=1)[:, :support]
        columns, sizes = (np.take_along_axis(a, kept, 1) for a in (columns, np.abs(values)))
        sizes[sizes < _NEGLIGIBLE * sizes.max(axis=1, keepdims=True)] = 0
        typical = np.sum(sizes**2, axis=1) / (sizes.sum(axis=1) + 1e-30)
        deviations = np.sqrt(sizes * typical[:, None])
        normal = moments[columns[:, :, None], columns[:, None, :]]
        normal *= deviations[:, :, None] * deviations[:, None, :]
        normal[:, np.arange(support), np.arange(support)] += noise[rows, None]
        rhs = deviations * cross[rows[:, None], columns]
        values = deviations * np.linalg.solve(normal, rhs[..., None])[..., 0]
    entries = values.ravel(), (np.repeat(rows, values.shape[1]), columns.ravel())
    matrix = scipy.sparse.csr_array(entries, shape=dense.shape)
    matrix.eliminate_zeros()
    return matrix
