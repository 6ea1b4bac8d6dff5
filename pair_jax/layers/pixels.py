"""Trading resolution for channels, which CPU convolutions need to run fast."""

from pair_jax.numerics.arrays import Grids


def unshuffle(x: Grids, factors: tuple[int, int] = (2, 2)) -> Grids:
    """Fold each patch of ``factors`` pixels into channels."""
    (n, height, width, channels), (a, b) = x.shape, factors
    patches = x.reshape(n, height // a, a, width // b, b, channels).swapaxes(2, 3)
    return patches.reshape(n, height // a, width // b, a * b * channels)


def shuffle(x: Grids, factors: tuple[int, int] = (2, 2)) -> Grids:
    """The inverse of `unshuffle`."""
    (n, height, width, channels), (a, b) = x.shape, factors
    patches = x.reshape(n, height, width, a, b, channels // (a * b)).swapaxes(2, 3)
    return patches.reshape(n, height * a, width * b, -1)
