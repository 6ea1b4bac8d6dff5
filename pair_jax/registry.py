"""Finding a model family or a preset by its name: a built-in one, or one that a user added."""

import importlib
from collections.abc import Iterator
from typing import TypeVar

from pair_jax.family import Family, Preset

# Imported in this order, and only until what is asked for is found.
_FOLDERS = (
    "hybrid",
    "autoencoders",
    "linear",
    "traces",
    "unrolled",
    "plug_and_play",
    "nonlinear",
)
_Kind = TypeVar("_Kind", bound=type[Family])
_registered: dict[str, tuple[type[Family], tuple[Preset, ...]]] = {}


def register_family(family: _Kind, *presets: Preset) -> _Kind:
    """Add a family from outside the package, so that `save`, `load` and `fit` know it.

    A program that loads such a model must register its family first.

    Args:
        family: A subclass of `Family`. It replaces one that was registered under the same name.
        presets: Ways to train it, which ``fit(preset=name)`` then finds.

    Returns:
        ``family``, so that this also serves as a decorator.

    Examples:
        >>> register_family(Toy, Preset("toy", fit_toy))  # doctest: +SKIP
        >>> pj.save(pj.fit(x, y, preset="toy"), "runs/toy")  # doctest: +SKIP
    """
    if not (isinstance(family, type) and issubclass(family, Family)):
        raise TypeError(f"register_family takes a subclass of Family, got {family!r}.")
    if not (hasattr(family, "family") and hasattr(family, "params_type")):
        raise TypeError(f"{family.__name__} must set family, its name, and params_type.")
    if any(family.family == known.family for known in _built_in()):
        raise ValueError(f"{family.family!r} is the name of a built-in family. Choose another.")
    own = _registered.get(family.family, (family, ()))[1]
    taken = {"default", "quick", *(preset.name for preset in all_presets())} - {
        preset.name for preset in own
    }
    if clashes := taken & {preset.name for preset in presets}:
        raise ValueError(f"There is already a preset {min(clashes)!r}. Choose another name.")
    _registered[family.family] = family, presets
    return family


def all_families() -> Iterator[type[Family]]:
    yield from _built_in()
    yield from (family for family, _ in _registered.values())


def family_named(name: str) -> type[Family] | None:
    return next((family for family in all_families() if family.family == name), None)


def all_presets() -> Iterator[Preset]:
    for folder in _FOLDERS:
        yield from importlib.import_module(f"pair_jax.families.{folder}.fit").PRESETS
    for _, presets in _registered.values():
        yield from presets


def _built_in() -> Iterator[type[Family]]:
    for folder in _FOLDERS:
        yield from importlib.import_module(f"pair_jax.families.{folder}").FAMILIES
