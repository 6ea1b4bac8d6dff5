"""Named arrays: a frozen dataclass that is a pytree, and that also reads like a dictionary."""

import dataclasses
import typing
from collections.abc import Iterator, Mapping
from typing import ClassVar, Self, dataclass_transform

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import DTypeLike


@dataclass_transform(kw_only_default=True, frozen_default=True)
class Record(Mapping[str, PyTree]):
    """The base of a family's parameters. A subclass lists its fields, and is a frozen pytree.

    It is also a read-only mapping of the fields that are not None, and is saved as one. A field
    named with a trailing underscore, to keep clear of a mapping's methods, has a key without it.

    Examples:
        >>> class Line(Record):
        ...     slope: float
        ...     offset: float | None = None
        >>> line = jax.tree.map(lambda leaf: 2 * leaf, Line(slope=1.5))
        >>> line.slope, dict(line)
        (3.0, {'slope': 3.0})
    """

    _names: ClassVar[dict[str, str]]  # by key, in the order of a dictionary's leaves

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        cls._names = dict(sorted((field.name.removesuffix("_"), field.name) for field in fields))
        keys, names = [*map(jax.tree_util.DictKey, cls._names)], [*cls._names.values()]

        def children(record: Record) -> list[PyTree]:
            return [getattr(record, name) for name in names]

        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda record: (list(zip(keys, children(record), strict=True)), None),
            lambda _, values: cls(**dict(zip(names, values, strict=True))),
            lambda record: (children(record), None),
        )

    @classmethod
    def of(cls, entries: Mapping[str, PyTree]) -> Self:
        """From nested mappings. One that stands where a field is a record becomes that record."""
        fields = {cls._names.get(key, key): value for key, value in entries.items()}
        for name, hint in typing.get_type_hints(cls).items():
            for kind in (hint, *typing.get_args(hint)):
                if Record in getattr(kind, "__mro__", ()) and isinstance(fields.get(name), dict):
                    fields[name] = kind.of(fields[name])
        return cls(**fields)

    @classmethod
    def on_device(cls, dtype: DTypeLike, /, **fields: PyTree) -> Self:
        """From numbers and arrays of any kind, which all become JAX arrays of ``dtype``."""
        return jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf, dtype), cls(**fields)))

    def replace(self, **fields: PyTree) -> Self:
        """A copy with other values in some fields."""
        return dataclasses.replace(self, **fields)  # type: ignore[type-var]

    def _entries(self) -> dict[str, PyTree]:
        values = {key: getattr(self, name) for key, name in self._names.items()}
        return {key: value for key, value in values.items() if value is not None}

    def __getitem__(self, key: str) -> PyTree:
        return self._entries()[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries())

    def __len__(self) -> int:
        return len(self._entries())


def as_dicts(tree: PyTree) -> PyTree:
    """Nested mappings as plain dictionaries."""
    return {k: as_dicts(v) for k, v in tree.items()} if isinstance(tree, Mapping) else tree
