"""LSI with the paper's variational pair in PyTorch, reading the Flax parameter tree."""

import numpy as np
import torch
from jaxtyping import PyTree
from torch.nn import functional

import pair_jax as pj
from benchmarks.torch_pair import dense, tensors
from pair_jax.layers.grid import to_grid


def _pointwise(layer: PyTree, x: torch.Tensor) -> torch.Tensor:
    return functional.conv2d(x, layer["kernel"].T[..., None, None], layer.get("bias"))


def _layer(p: PyTree, x: torch.Tensor) -> torch.Tensor:
    pyramid = [
        functional.conv2d(x, p[f"Conv_{n}"]["kernel"], p[f"Conv_{n}"]["bias"], 1, 2**n, 2**n)
        for n in range(3)
    ]
    pooled, *skip, out = (p[name] for name in sorted(p) if name.startswith("Dense"))
    pyramid.append(_pointwise(pooled, x.mean((2, 3), keepdim=True)).expand_as(pyramid[0]))
    norm = p["GroupNorm_0"]["scale"], p["GroupNorm_0"]["bias"]
    hidden = functional.group_norm(torch.cat(pyramid, 1), 4, *norm, eps=1e-6).relu()
    return (_pointwise(skip[0], x) if skip else x) - _pointwise(out, hidden)


class TorchAspp:
    """The decoders, which give grids ``(n, channels, height, width)``."""

    def __init__(self, model: pj.Pair) -> None:
        self.model, self.params = model, tensors(model.params["params"])

    def decode(self, network: str, z: torch.Tensor, shape: tuple[int, ...]) -> torch.Tensor:
        p, family = self.params[network], self.model.architecture
        _, height, width, planes = to_grid(np.empty((1, *shape), bool)).shape
        steps = [family.patch << level for level in range(family.levels, -1, -1)]
        smallest, *sizes = [(-(-height // step), -(-width // step)) for step in steps]
        x = z.reshape(len(z), *smallest, -1).permute(0, 3, 1, 2)
        for level, (rows, columns) in enumerate(sizes):
            x = functional.interpolate(x, scale_factor=2)[..., :rows, :columns]
            for index in range(family.layers):
                x = _layer(p[f"Layer_{level * family.layers + index}"], x)
        if family.patch == 1:
            return functional.conv2d(x, p["Conv_0"]["kernel"], p["Conv_0"]["bias"], padding=1)
        x = _pointwise(p["Dense_0"], x).unflatten(1, (-1, planes)).transpose(1, 2).flatten(1, 2)
        return functional.pixel_shuffle(x, family.patch)[..., :height, :width]

    def ensemble(self, y: np.ndarray, mask: np.ndarray, count: int) -> tuple[np.ndarray, float]:
        """The members for one sample, each by L-BFGS from its own draw, and their mean misfit."""
        model, found, misfits = self.model, [], []
        gapped = model.data_scaling.normalise(y * mask)
        mean, deviation = (
            torch.tensor(np.asarray(encode(model.params, gapped)))
            for encode in (model.architecture.encode_data, model.architecture.data_deviation)
        )
        measured, seen = (
            torch.tensor(np.array(to_grid(np.broadcast_to(values, y.shape)))).permute(0, 3, 1, 2)
            for values in (model.data_scaling.normalise(y), mask)
        )
        for _ in range(count):
            z = (mean + deviation * torch.randn_like(mean)).requires_grad_()
            optimiser = torch.optim.LBFGS(
                [z], max_iter=model.architecture.iterations, line_search_fn="strong_wolfe"
            )

            def squares(z: torch.Tensor = z) -> torch.Tensor:
                z.grad = None
                left = seen * (self.decode("decode_data", z, model.data_shape) - measured)
                (value := (left**2).sum()).backward()
                return value.detach()

            optimiser.step(squares)
            misfits.append(squares().item() ** 0.5 * float(model.data_scaling.scale))
            found.append(z.detach())
        z = dense(self.params["latent_inverse"], torch.cat(found))
        x = self.decode("decode_unknown", z, model.unknown_shape)[:, 0].cpu().numpy()
        return model.unknown_scaling.restore(x), np.mean(misfits) / np.linalg.norm(y * mask)
