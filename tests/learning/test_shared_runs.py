"""A run that is passed on tells nothing of its author, and runs only array arithmetic."""

import io
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pair_jax as pj
from pair_jax.numerics.exporting import exported, imported

SHAPE = (4, 4)


def test_stored_physics_names_no_source_file_and_still_works(tmp_path):
    script = tmp_path / "confidential.py"
    script.write_text("import jax.numpy as jnp\ndef rolled(x):\n    return jnp.roll(x, 1, 0)\n")
    content = exported(pj.operator(runpy.run_path(str(script))["rolled"], SHAPE))
    for private in "confidential", Path(pj.__file__).parent, Path(jax.__file__).parent:
        assert str(private).encode() not in content
    x, physics = np.arange(16.0).reshape(SHAPE), imported(content)
    np.testing.assert_array_equal(physics(x), np.roll(x, 1, 0))
    np.testing.assert_array_equal(physics.adjoint(x), np.roll(x, -1, 0))


def stored(function, **options):
    """As `exported` lays it out, but unchecked."""
    program = jax.export.export(jax.jit(function), **options)(jnp.ones(SHAPE))
    data = np.frombuffer(program.serialize(), np.uint8)
    np.savez(file := io.BytesIO(), flags=[False, False], forward=data, adjoint=data)
    return file.getvalue()


@pytest.mark.parametrize("is_nested", [False, True])
def test_a_program_that_calls_out_is_not_opened(is_nested):
    call = jax.ffi.ffi_call("some_function", jax.ShapeDtypeStruct(SHAPE, jnp.float32))
    function = (lambda x: jax.lax.fori_loop(0, 2, lambda _, v: call(v), x)) if is_nested else call
    allowed = [jax.export.DisabledSafetyCheck.custom_call("some_function")]
    assert imported(stored(function, disabled_checks=allowed)) is None


def test_factorisations_and_transforms_count_as_arithmetic():
    def function(x):
        return jnp.fft.fft2(jnp.linalg.solve(2 * jnp.eye(4), x)).real

    found = imported(stored(function))(np.ones(SHAPE, np.float32))
    np.testing.assert_allclose(found, np.fft.fft2(np.ones(SHAPE) / 2).real, atol=1e-5)
