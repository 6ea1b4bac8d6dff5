"""The paper's CT networks in PyTorch, reading the Flax parameter tree, for the benchmarks."""

import numpy as np
import torch
from jaxtyping import PyTree
from torch.nn import functional

import pair_jax as pj


def tensors(tree: PyTree) -> PyTree:
    """Convolution kernels change to PyTorch's layout, channels last."""
    if isinstance(tree, dict):
        return {name: tensors(value) for name, value in tree.items()}
    tensor = torch.tensor(np.asarray(tree))
    if tensor.ndim == 4:
        return tensor.permute(3, 2, 0, 1).contiguous(memory_format=torch.channels_last)
    return tensor


class TorchPair:
    """Images are ``(n, channels, height, width)`` in channels-last memory."""

    def __init__(self, model: pj.Pair, training: bool) -> None:
        self.params, self.stats = (
            tensors(model.params[name]) for name in ("params", "batch_stats")
        )
        self.architecture, self.training = model.architecture, training
        for network in ("decode_unknown", "decode_data"):
            for name, block in self.params[network].items():
                if "Block" in name:
                    _to_transposed_convolutions(block)

    def leaves(self, tree: PyTree = None) -> list[torch.Tensor]:
        values = (tree or self.params).values()
        return [leaf for v in values for leaf in (self.leaves(v) if isinstance(v, dict) else [v])]

    def _tail(
        self, network: str, block: str, x: torch.Tensor, skip: torch.Tensor, conv: str
    ) -> torch.Tensor:
        p, s = self.params[network][block], self.stats[network][block]

        def norm(x: torch.Tensor, name: str) -> torch.Tensor:
            values = s[name]["mean"], s[name]["var"], p[name]["scale"], p[name]["bias"]
            return functional.batch_norm(x, *values, self.training)

        x = functional.conv2d(norm(x, "BatchNorm_0").relu(), p[conv]["kernel"], padding=1)
        return (norm(x, "BatchNorm_1") + skip).relu()

    def encode(self, network: str, x: torch.Tensor) -> torch.Tensor:
        p = self.params[network]
        x = functional.conv2d(
            x[:, None], p["Conv_0"]["kernel"], p["Conv_0"]["bias"], padding=1
        ).relu()
        for index in range(len(self.stats[network])):
            block = p[name := f"DownBlock_{index}"]
            skip = functional.conv2d(x, block["Dense_0"]["kernel"].T[..., None, None], stride=2)
            x = functional.conv2d(x, block["Conv_0"]["kernel"], stride=2, padding=1)
            x = self._tail(network, name, x, skip, "Conv_1")
        return dense(p["Dense_0"], x.permute(0, 2, 3, 1).flatten(1))

    def decode(self, network: str, z: torch.Tensor, shape: tuple[int, ...]) -> torch.Tensor:
        p, depth = self.params[network], len(self.stats[network])
        sizes = [[-(-side // 2**level) for side in shape] for level in range(depth, -1, -1)]
        x = dense(p["Dense_0"], z).reshape(len(z), *sizes[0], -1).permute(0, 3, 1, 2)
        for index, (height, width) in enumerate(sizes[1:]):
            block = p[name := f"UpBlock_{index}"]
            skip = functional.conv_transpose2d(x, block["skip"], stride=2)[..., :height, :width]
            x = functional.conv_transpose2d(x, block["up"], stride=2, padding=1)[
                ..., :height, :width
            ]
            x = self._tail(network, name, x, skip, "Conv_0")
        return dense(p["Dense_1"], x.permute(0, 2, 3, 1))[..., 0]

    def loss(self, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        z_x, z_y = self.encode("encode_unknown", x), self.encode("encode_data", y)
        to_x, to_y = (
            dense(self.params["latent_inverse"], z_y),
            dense(self.params["latent_forward"], z_x),
        )
        xs = self.decode("decode_unknown", torch.cat([z_x, to_x]), x.shape[1:])
        ys = self.decode("decode_data", torch.cat([z_y, to_y]), y.shape[1:])
        return (
            ((xs - x.repeat(2, 1, 1)) ** 2).sum() + ((ys - y.repeat(2, 1, 1)) ** 2).sum()
        ) / len(x)


def dense(layer: dict[str, torch.Tensor], x: torch.Tensor) -> torch.Tensor:
    return x @ layer["kernel"] + layer["bias"]


def _to_transposed_convolutions(block: dict[str, PyTree]) -> None:
    """An `UpBlock` stores its two transposed convolutions as dense layers."""
    skip, up = (block.pop(name)["kernel"] for name in ("Dense_0", "Dense_1"))
    inputs = len(skip)
    skip = skip.reshape(inputs, 2, 2, -1).permute(0, 3, 1, 2)
    up = (
        up.reshape(2, 2, inputs, 2, 2, -1)
        .flip(0, 1)
        .permute(2, 5, 0, 3, 1, 4)
        .reshape(inputs, -1, 4, 4)
    )
    for name, kernel in (("skip", skip), ("up", up)):
        block[name] = kernel.contiguous(memory_format=torch.channels_last)
