"""A `LinearMap` as bytes, so that a run can hold the physics that it was trained with.

Runs are shared, so a stored program names no source file, and may do nothing but array arithmetic.
"""

import dataclasses
import io
import re

import jax
import numpy as np
from jax.extend.mlir import deserialize_portable_artifact, ir, serialize_portable_artifact
from jax.extend.mlir.dialects import stablehlo
from jax.extend.mlir.passmanager import PassManager
from jax.interpreters.mlir import make_ir_context

from pair_jax.numerics.batching import as_pytree
from pair_jax.numerics.linear_maps import LinearMap

_PLATFORMS = ("cpu", "cuda", "tpu")
_ARITHMETIC = re.compile(
    r"builtin\.module|func\.\w+|chlo\.\w+|sdy\.(mesh|sharding_constraint)"
    r"|stablehlo\.(?!(infeed|outfeed|send|recv|custom_call)$)\w+"
)
# A custom call can reach any function of the process. These are factorisations and the like.
_LIBRARY_CALLS = re.compile(
    r"(lapack|cusolver|cublas|cusparse|cu_lu)_\w+|[a-z]*hlo\.(erf|tan|topk)"
    r"|Eigh|Qr|LuDecomposition|ProductOfElementaryHouseholderReflectors"
)


def exported(physics: LinearMap) -> bytes | None:
    """It and its adjoint as StableHLO. None if JAX cannot export it as array arithmetic."""
    ways = {
        "forward": (physics.__call__, physics.unknown),
        "adjoint": (physics.adjoint, physics.data),
    }
    try:
        programs = {
            name: _vetted(jax.export.export(jax.jit(function), platforms=_PLATFORMS)(given))
            for name, (function, given) in ways.items()
        }
    except (AssertionError, NotImplementedError, TypeError, ValueError):
        return None
    arrays = {name: np.frombuffer(one.serialize(), np.uint8) for name, one in programs.items()}
    flags = physics.nonnegative, physics.counts_photons
    np.savez(file := io.BytesIO(), flags=flags, **arrays)  # type: ignore[arg-type]
    return file.getvalue()


def imported(content: bytes) -> LinearMap | None:
    """None if this JAX can no longer read them, or they do more than array arithmetic."""
    try:
        with np.load(io.BytesIO(content)) as archive:
            forward, adjoint = (
                _vetted(jax.export.deserialize(bytearray(archive[name])))
                for name in ("forward", "adjoint")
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


def _vetted(program: jax.export.Exported) -> jax.export.Exported:
    """Without its source locations.

    Raises:
        ValueError: It does more than array arithmetic.
    """
    foreign = [*map(str, program.ordered_effects + program.unordered_effects)]

    def note(operation: ir.Operation) -> ir.WalkResult:
        name, allowed = operation.name, _ARITHMETIC
        if name == "stablehlo.custom_call":
            name, allowed = (
                ir.StringAttr(operation.attributes["call_target_name"]).value,
                _LIBRARY_CALLS,
            )
        if not allowed.fullmatch(name):
            foreign.append(name)
        return ir.WalkResult.ADVANCE

    with make_ir_context():
        module = deserialize_portable_artifact(program.mlir_module_serialized)
        module.operation.walk(note)
        if foreign:
            raise ValueError(f"The program calls {foreign[0]}.")
        PassManager.parse("builtin.module(strip-debuginfo)").run(module.operation)
        version = stablehlo.get_version_from_compatibility_requirement(
            stablehlo.StablehloCompatibilityRequirement.WEEK_4
        )
        stripped = serialize_portable_artifact(module, version, True)
    return dataclasses.replace(program, mlir_module_serialized=stripped)
