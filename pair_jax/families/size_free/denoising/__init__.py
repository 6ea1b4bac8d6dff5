"""The size-free pair for any linear physics: solves in turn with a denoiser."""
