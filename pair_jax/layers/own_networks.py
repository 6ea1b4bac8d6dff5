"""The user's own Flax modules, and how each is told whether it is being trained."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import flax.linen as nn
from flax.linen.module import InterceptorContext

from pair_jax.numerics.arrays import Array

# Each name that a module may give its switch, with the value that means "training".
_SWITCHES = {
    "train": True,
    "training": True,
    "is_train": True,
    "is_training": True,
    "deterministic": False,
    "use_running_average": False,
}


class Networks(NamedTuple):
    """Modules of ``flax.linen`` for ``e_x``, ``d_x``, ``e_y`` and ``d_y``, to pass to `fit`.

    Each takes a batch, and an encoder returns a vector for each sample. A module is told whether it
    is being trained if it has an argument or an attribute named ``train``, ``training``,
    ``is_train``, ``is_training``, ``deterministic`` or ``use_running_average``. So are the layers
    of an ``nn.Sequential``, unless they were given a value.

    Examples:
        >>> networks = Networks(nn.Dense(2), nn.Dense(3), nn.Dense(2), nn.Dense(5))
        >>> networks.decode_data.features
        5
    """

    encode_unknown: nn.Module
    decode_unknown: nn.Module
    encode_data: nn.Module
    decode_data: nn.Module


def checked_networks(networks: Iterable[object]) -> Networks:
    modules: list[Any] = list(networks) if isinstance(networks, Iterable) else []
    if len(modules) != len(Networks._fields):
        raise TypeError(f"networks must be four modules: {', '.join(Networks._fields)}.")
    for name, module in zip(Networks._fields, modules, strict=True):
        if any(kind.__module__.startswith("flax.nnx") for kind in type(module).__mro__):
            raise TypeError(
                f"{name} is a flax.nnx module, and only flax.linen modules can be trained. Wrap "
                "its class with flax.nnx.bridge.to_linen."
            )
        if not isinstance(module, nn.Module):
            kind = "a class" if isinstance(module, type) else f"a {type(module).__name__}"
            raise TypeError(f"{name} must be an instance of a flax.linen module, but is {kind}.")
    return Networks(*modules)


def in_mode(module: nn.Module, training: bool, *, outermost: bool = True) -> nn.Module:
    """An unbound copy, with the switches among its attributes set."""
    changes: dict[str, Any] = {}
    for name in _SWITCHES.keys() & module.__dataclass_fields__:
        value, is_argument = getattr(module, name), name in _arguments(module)
        if (value is None and not is_argument) or (outermost and isinstance(value, bool)):
            changes[name] = training == _SWITCHES[name]
    if isinstance(module, nn.Sequential):
        changes["layers"] = [
            in_mode(layer, training, outermost=False) if isinstance(layer, nn.Module) else layer
            for layer in module.layers
        ]
    return module.clone(**changes) if outermost or changes else module


def call(module: nn.Module, values: Array, training: bool) -> Array:
    """Apply a bound module, with the switches among its arguments set."""

    def tell_layers(
        method: Callable[..., Any], args: Any, kwargs: Any, at: InterceptorContext
    ) -> Any:
        if at.method_name == "__call__" and isinstance(at.module.parent, nn.Sequential):
            return _told(at.module, method, args, kwargs, training)
        return method(*args, **kwargs)

    if not isinstance(module, nn.Sequential):
        return _told(module, module, (values,), {}, training)
    with nn.intercept_methods(tell_layers):
        return module(values)


def _told(
    module: nn.Module, method: Callable[..., Any], args: Any, kwargs: Any, training: bool
) -> Any:
    for place, (name, argument) in enumerate(_arguments(module).items()):
        is_open = place >= len(args) and name not in kwargs
        # Flax refuses a switch that is set both as an attribute and as an argument.
        if name in _SWITCHES and is_open and not isinstance(getattr(module, name, None), bool):
            value = training == _SWITCHES[name]
            # By position where possible, which is how nn.remat and nn.jit know it is static.
            if place == len(args) and argument.kind is not argument.KEYWORD_ONLY:
                args = (*args, value)
            else:
                kwargs = {**kwargs, name: value}
    return method(*args, **kwargs)


def _arguments(module: nn.Module) -> dict[str, inspect.Parameter]:
    return dict(inspect.signature(module.__call__).parameters)
