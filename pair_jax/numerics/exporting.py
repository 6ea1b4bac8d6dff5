"""A `LinearMap` as bytes, so that a run can hold the physics that it was trained with."""

import io

import jax
import numpy as np

from pair_jax.numerics.batching import as_pytree
from pair_jax.numerics.linear_maps import LinearMap

_PLATFORMS = ("cpu", "cuda", "tpu")


def exported(physics: LinearMap) -> bytes | None:
    """It and its adjoint as StableHLO. None if it calls the host, or JAX cannot export it."""
    ways = {
        "forward": (physics.__call__, physics.unknown),
        "adjoint": (physics.adjoint, physics.data),
    }
    try:
        programs = {
            name: jax.export.export(jax.jit(function), platforms=_PLATFORMS)(given).serialize(1)
            for name, (function, given) in ways.items()
        }
    except (AssertionError, NotImplementedError, TypeError, ValueError):
        return None
    arrays = {name: np.frombuffer(program, np.uint8) for name, program in programs.items()}
    flags = physics.nonnegative, physics.counts_photons
    np.savez(file := io.BytesIO(), flags=flags, **arrays)  # type: ignore[arg-type]
    return file.getvalue()


def imported(content: bytes) -> LinearMap | None:
    """None if this JAX can no longer read them."""
    try:
        with np.load(io.BytesIO(content)) as archive:
            forward, adjoint = (
                jax.export.deserialize(bytearray(archive[name])) for name in ("forward", "adjoint")
            )
            flags = archive["flags"].tolist()
        types = [
            jax.ShapeDtypeStruct(a.shape, a.dtype) for a in forward.in_avals + forward.out_avals
        ]
        for program, given in zip((forward, adjoint), types, strict=True):
            jax.jit(program.call).lower(given)
    except Exception:  # a program of another JAX may fail in any way
        return None
    there, back = (
        as_pytree(jax.custom_batching.sequential_vmap(one.call)) for one in (forward, adjoint)
    )
    return LinearMap(there, back, None, types[0], types[1], *flags)
