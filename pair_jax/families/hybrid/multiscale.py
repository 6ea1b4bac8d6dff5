"""The default pair for large images with sparse physics. No matrix grows with the pixels squared.

The latent holds the image's lowest spatial frequencies, where gaps in the data do their harm, and
LSI solves for those exactly. The finer detail enters in ``d_x``, as a filtered backprojection of
what each round leaves unexplained.
"""

import dataclasses
import functools
from concurrent.futures import ThreadPoolExecutor
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.sparse
from jaxtyping import Float

from pair_jax.core.pair import Pair
from pair_jax.families.hybrid.model import Draw, Hybrid
from pair_jax.families.hybrid.params import HybridParams
from pair_jax.families.hybrid.solver import Evidence, HybridFactors
from pair_jax.inference.linear_lsi import normal_inverse
from pair_jax.layers.refiner import Refiner
from pair_jax.numerics import sparse
from pair_jax.numerics.arrays import (
    Array,
    Data,
    HostWeights,
    Latents,
    Shape,
    Unknowns,
    flatten,
    matmul,
)
from pair_jax.numerics.devices import core_count
from pair_jax.numerics.linalg import Matrix, weighted_rows

_ROWS_AT_ONCE = 2048
_MOST_THINNED_SHARE = 0.3


@functools.cache
def cosines(size: int) -> np.ndarray:
    """The orthonormal discrete cosine transform, with a frequency in each row."""
    return scipy.fft.dct(np.eye(size, dtype=np.float32), norm="ortho", axis=0)


def spectra(images: np.ndarray) -> np.ndarray:
    return flatten(scipy.fft.dctn(images, norm="ortho", axes=(1, 2)))


def frequencies(shape: Shape) -> np.ndarray:
    """The radial frequency of each cosine, where 1 is the highest along an axis."""
    return np.hypot(*np.meshgrid(*(np.arange(n) / n for n in shape), indexing="ij")).ravel()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Multiscale(Hybrid):
    """A `Hybrid` whose latent is the ``latent`` lowest frequencies of the image less its mean."""

    latent: int

    family: ClassVar[str] = "multiscale"

    @property
    def refiner(self) -> Refiner:
        return Refiner(self.rounds, self.width, patch=4, levels=3)

    @functools.cached_property
    def kept(self) -> np.ndarray:
        """Where the latent's entries lie in the flattened spectrum."""
        return np.sort(np.argsort(frequencies(self.unknown_shape), kind="stable")[: self.latent])

    def fit_basis(self, draw: Draw, latent: int) -> None:
        return None

    def fit_fine_gain(
        self, decoder: Matrix, draw: Draw, weight: float, rng: np.random.Generator
    ) -> Float[np.ndarray, " entries"]:
        """The Wiener filter of a backprojection, for each frequency that the latent lacks."""
        shape = self.unknown_shape
        examples = spectra(draw(256).reshape(-1, *shape))
        rings = (frequencies(shape) * 32).astype(int)

        def by_ring(products: np.ndarray) -> np.ndarray:
            sums = np.bincount(rings, products.mean(axis=0))
            return (sums / np.maximum(np.bincount(rings), 1))[rings]

        probes = rng.standard_normal((8, *shape), np.float32)
        images = (decoder.T @ (decoder @ flatten(probes).T)).T.reshape(probes.shape)
        response = by_ring(spectra(images) * spectra(probes)) / by_ring(spectra(probes) ** 2)
        gain = 1 / (np.abs(response) + weight / (by_ring(examples**2) + 1e-6))
        gain[self.kept] = 0
        return gain

    def host_codes(
        self, centred: Float[np.ndarray, "batch entries"], basis: np.ndarray | None
    ) -> Float[np.ndarray, "batch latent"]:
        return spectra(centred.reshape(-1, *self.unknown_shape))[:, self.kept]

    def encode_unknown(self, params: HybridParams, x: Unknowns) -> Latents:
        return self._spectrum(flatten(x) - params.unknown_mean)[:, self.kept]

    def complete(self, params: HybridParams, x: Unknowns) -> Data:
        y = params.project(flatten(x) - params.unknown_mean)
        return (y + params.data_mean).reshape(-1, *self.data_shape)

    def information(
        self, params: HybridParams, space: str, weights: HostWeights
    ) -> Float[np.ndarray, "latent latent"]:
        matrix: scipy.sparse.csr_array = weighted_rows(params.matrix(), weights)
        rows = np.flatnonzero(np.diff(matrix.indptr))
        information = np.zeros((self.latent, self.latent), matrix.dtype)
        step = _ROWS_AT_ONCE // core_count() + 1
        with ThreadPoolExecutor(core_count()) as pool:
            for first in range(0, len(rows), _ROWS_AT_ONCE):
                block = rows[first:][:_ROWS_AT_ONCE]
                parts = (matrix[block[start:][:step]] for start in range(0, len(block), step))
                spectra = np.concatenate(list(pool.map(self._row_spectra, parts)))
                information += spectra.T @ spectra
        return information

    def factorise(
        self, model: Pair, weights: HostWeights, space: str, weight: float
    ) -> HybridFactors:
        inverse = normal_inverse(
            model, self.information(model.params, space, weights), space, weight
        )
        factors, matrix = jax.device_put(HybridFactors(weights, inverse)), model.params.matrix()
        room = int(_MOST_THINNED_SHARE * matrix.nnz)  # one size, so that nothing recompiles
        if np.diff(matrix.indptr)[weights.ravel() > 0].sum() > room:
            return factors
        return factors.replace(thinned=sparse.pack(sparse.only_rows(matrix, weights > 0), room))

    def _row_spectra(self, rows: scipy.sparse.csr_array) -> np.ndarray:
        """The kept frequencies of each row, seen as an image: one axis at a time."""
        (height, width), count = self.unknown_shape, rows.shape[0]
        down, across = np.unravel_index(self.kept, self.unknown_shape)
        entries = rows.tocoo()
        line, column = np.divmod(entries.col, width)
        places = line * count + entries.row, column
        lines = scipy.sparse.coo_array((entries.data, places), shape=(height * count, width))
        half = lines.tocsr() @ np.ascontiguousarray(cosines(width)[: across.max() + 1].T)
        whole = cosines(height)[: down.max() + 1] @ half.reshape(height, -1)
        spectra = whole.reshape(len(whole), count, -1).swapaxes(0, 1).reshape(count, -1)
        return np.take(spectra, down * (across.max() + 1) + across, axis=1)

    def _correction(self, params: HybridParams, x: Unknowns, evidence: Evidence) -> Unknowns:
        assert params.fine_gain is not None
        residual = evidence.weights * (evidence.y - self.complete(params, x))
        back = params.backproject(flatten(residual))
        spectrum = self._spectrum(back)
        coarse = evidence.solve(spectrum[:, self.kept]) + evidence.shift
        return self._image(spectrum * params.fine_gain + self._placed(coarse))

    def _spectrum(self, flat: Array) -> Array:
        down, across = (jnp.asarray(cosines(n)) for n in self.unknown_shape)
        return flatten(matmul(down, matmul(flat.reshape(-1, *self.unknown_shape), across.T)))

    def _image(self, spectrum: Array) -> Array:
        down, across = (jnp.asarray(cosines(n)) for n in self.unknown_shape)
        return matmul(down.T, matmul(spectrum.reshape(-1, *self.unknown_shape), across))

    def _placed(self, z: Latents) -> Array:
        spectrum = jnp.zeros((len(z), int(np.prod(self.unknown_shape))), z.dtype)
        return spectrum.at[:, self.kept].set(z, unique_indices=True, indices_are_sorted=True)

    def _expand(self, params: HybridParams, z: Latents) -> Unknowns:
        return self._image(self._placed(z))

    def _project(self, params: HybridParams, z: Latents) -> Array:
        return params.project(flatten(self._expand(params, z)))

    def _backproject(self, params: HybridParams, centred: Array) -> Array:
        return self._spectrum(params.backproject(centred))[:, self.kept]
