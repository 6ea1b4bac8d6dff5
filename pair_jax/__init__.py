"""Paired autoencoders and latent space inference, for inverse problems with incomplete data."""

import lazy_loader

__version__ = "0.3.0"

# The names in __init__.pyi are imported on first use, so that no command waits for all of them.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
