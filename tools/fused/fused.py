"""The paper's two nets with their heavy layers in C, for processors that have AVX2 and no fast bfloat16.

They compute what torch does, but for rounding. torch has no Winograd convolution to train with there, and makes no use
of the zeros in a gradient."""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from certdw.core.randomness import draw
from certdw.core.storage import require
from certdw.datasets.data import Dataset
from certdw.experiments.scoring import Model
from certdw.nets.models import build
from certdw.nets.training import fit, seeded

_G = torch.tensor([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]], dtype=torch.float64) / 24
WINOGRAD = torch.kron(_G, _G).float()  # from the 9 taps of a filter to the 36 of a tile


def _up(n: int) -> int:
    return -(-n // 16) * 16


def _stored(x: Tensor) -> Tensor:
    "N×C×H×W values as the C code takes them."
    n, channels, height, width = x.shape
    require(x.dtype == torch.float32 and x.is_cpu, "the fused layers take float32 on a CPU")
    if channels == 3 or channels % 16 == 0:
        return x.permute(0, 2, 3, 1).contiguous()
    padded = torch.empty(n, height, width, _up(channels))
    padded[..., :channels], padded[..., channels:] = x.permute(0, 2, 3, 1), 0
    return padded


def _panels(matrices: Tensor) -> Tensor:
    return matrices.unflatten(-1, (-1, 16)).transpose(-2, -3).contiguous()


@dataclass(frozen=True)
class Layer:
    "The constants that `convolution.c` is compiled with, and the layouts of weights that it then expects."

    side: int
    ci: int
    co: int
    k: int
    pad: int
    pool: bool
    relu: bool

    @property
    def out_side(self) -> int:
        return (self.side + 2 * self.pad - self.k + 1) // (2 if self.pool else 1)

    @property
    def sparse(self) -> bool:
        return self.pool and self.relu and self.pad > 0

    def taps(self, weight: Tensor) -> Tensor:
        "Padded weights: out × taps for a first layer, and 9 × in × out for the others."
        if self.ci == 3:
            flat = weight.permute(0, 2, 3, 1).flatten(1)
            return F.pad(flat, (0, -flat.shape[1] % 16, 0, -self.co % 16)).contiguous()
        return F.pad(weight.permute(2, 3, 1, 0).flatten(0, 1), (0, -self.co % 16, 0, -self.ci % 16))

    def for_forward(self, weight: Tensor) -> Tensor:
        taps = self.taps(weight)
        return _panels(taps.T) if self.ci == 3 else WINOGRAD @ _panels(taps).flatten(1)

    def for_backward(self, weight: Tensor) -> Tensor:
        taps = self.taps(weight)
        if self.ci == 3:
            return taps
        if self.sparse:
            return taps.unflatten(1, (-1, 8)).permute(1, 3, 0, 2).contiguous()
        return WINOGRAD @ _panels(taps.mT).flatten(1)

    def weight_gradient(self, dw: Tensor) -> Tensor:
        if self.ci == 3:
            return dw[: self.co, : 3 * self.k**2].unflatten(1, (self.k, self.k, 3)).permute(0, 3, 1, 2)
        if self.sparse:
            taps = dw.permute(1, 0, 3, 2).flatten(1, 2)
        else:
            taps = (WINOGRAD.T @ dw).view(9, -1, _up(self.ci), 16).permute(1, 3, 2, 0).flatten(0, 1)
        return taps[: self.co, : self.ci].unflatten(2, (3, 3))

    def bound(self, name: str, by_image: tuple[Tensor, ...], *tensors: Tensor) -> Callable[[int, int], None]:
        "The C function `name` on `tensors`, for `n` images from `first`. Those in `by_image` hold the whole batch."
        function = getattr(_compiled("convolution.c", **vars(self)), name)
        function.argtypes = [ctypes.c_long] + [ctypes.c_void_p] * len(tensors)
        steps = [(t.data_ptr(), any(t is whole for whole in by_image) * t.stride(0) * t.itemsize) for t in tensors]
        return lambda first, n: function(n, *[start + first * step for start, step in steps])


@cache
def _compiled(source: str, **constants: int) -> ctypes.CDLL:
    defined = [f"-D{name.upper()}={int(value)}" for name, value in constants.items()]
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-O3", "-march=native", "-ffp-contract=fast", "-fno-strict-aliasing", "-shared", "-fPIC"]
        command = ["gcc", *flags, *defined, "-o", f"{folder}/layer.so", Path(__file__).with_name(source)]
        subprocess.run(command, check=True)
        return ctypes.CDLL(f"{folder}/layer.so")


def _in_pieces(calls: list[Callable[[int, int], None]], n: int, step: int) -> None:
    for first in range(0, n, step):
        for call in calls:
            call(first, min(step, n - first))


class _Chain(torch.autograd.Function):
    "Consecutive layers. A few images go through all of them at a time, so that what they hand on stays in the cache."

    @staticmethod
    def forward(ctx: Any, layers: list[Layer], x: Tensor, *parameters: Tensor) -> Tensor:
        n, ctx.layers, ctx.weights = len(x), layers, parameters[::2]
        ctx.step = step = 3 if len(layers) > 1 else n  # three images are a whole number of groups of tiles
        ctx.ys = ys = [_stored(x)]
        ys += [torch.empty(n, layer.out_side, layer.out_side, _up(layer.co)) for layer in layers]
        ctx.winners = [
            torch.empty(y.shape if layer.pool else n, dtype=torch.int8) for layer, y in zip(layers, ys[1:], strict=True)
        ]
        ready = [layer.for_forward(weight) for layer, weight in zip(layers, ctx.weights, strict=True)]
        biases = [F.pad(bias, (0, -len(bias) % 16)) for bias in parameters[1::2]]
        whole = (*ys, *ctx.winners)
        calls = [
            layer.bound("forward", whole, ys[j], ready[j], biases[j], ys[j + 1], ctx.winners[j])
            for j, layer in enumerate(layers)
        ]
        _in_pieces(calls, n, step)
        return ys[-1][..., : layers[-1].co].permute(0, 3, 1, 2)

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        layers, ys, step, n = ctx.layers, ctx.ys, ctx.step, len(dy)
        dy = _stored(dy)
        ready = [layer.for_backward(weight) for layer, weight in zip(layers, ctx.weights, strict=True)]
        dws, dbs = [torch.zeros_like(w) for w in ready], [torch.zeros(y.shape[3]) for y in ys[1:]]
        dxs = [torch.empty_like(ys[0]), *(torch.empty_like(y[:step]) for y in ys[1:-1])]
        whole, dys = (*ys, *ctx.winners, dxs[0], dy), [*dxs[1:], dy]
        calls = [
            layer.bound("backward", whole, ys[j], ready[j], ys[j + 1], ctx.winners[j], dys[j], dxs[j], dws[j], dbs[j])
            for j, layer in enumerate(layers)
        ]
        _in_pieces(calls[::-1], n, step)
        dx = dxs[0][..., : layers[0].ci].permute(0, 3, 1, 2) if layers[0].pool else None
        pairs = [(layer.weight_gradient(dw), db[: layer.co]) for layer, dw, db in zip(layers, dws, dbs, strict=True)]
        return None, dx, *(gradient for pair in pairs for gradient in pair)


class Convolutions(nn.Module):
    "Consecutive convolutions, each with the pool and the ReLU that follow it. vgg's images get no gradient."

    def __init__(self) -> None:
        super().__init__()
        self.convolutions, self.followers = nn.ModuleList(), []

    def forward(self, x: Tensor) -> Tensor:
        layers, side = [], x.shape[2]
        for c, after in zip(self.convolutions, self.followers, strict=True):
            shape = c.in_channels, c.out_channels, c.kernel_size[0], c.padding[0]
            layers.append(Layer(side, *shape, nn.MaxPool2d in after, nn.ReLU in after))
            side = layers[-1].out_side
        return _Chain.apply(layers, x, *self.convolutions.parameters())


class _Dense(torch.autograd.Function):
    "The layer of `dense.c`, on a batch of N×64×8×8."

    @staticmethod
    def call(name: str, n: int, *tensors: Tensor) -> None:
        getattr(_compiled("dense.c"), name)(ctypes.c_long(n), *(ctypes.c_void_p(t.data_ptr()) for t in tensors))

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        n, y = len(x), bias.view(4, 1, 64).repeat(1, len(x), 1)
        ctx.x, ctx.w = torch.empty(4096, n), weight.T.contiguous()
        _Dense.call("by_input", n, x.permute(0, 2, 3, 1).contiguous(), ctx.x)
        _Dense.call("forward", n, ctx.x, ctx.w, y)
        return y.transpose(0, 1).flatten(1)

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor, ...]:
        n, quarters = len(dy), dy.unflatten(1, (4, 64)).transpose(0, 1).contiguous()
        by_input, dx, dw = torch.zeros(4096, n), torch.empty(n, 8, 8, 64), torch.empty(4096, 256)
        _Dense.call("backward", n, ctx.x, ctx.w, quarters, by_input, dw)
        _Dense.call("by_image", n, by_input, dx)
        return dx.permute(0, 3, 1, 2), dw.T, dy.sum(0)


class Dense(nn.Module):
    "The flattening and the first dense layer of `vgg`, whose weights are stored transposed from here on."

    def __init__(self, linear: nn.Linear) -> None:
        super().__init__()
        self.linear, linear.weight.data = linear, linear.weight.data.T.contiguous().T

    def forward(self, x: Tensor) -> Tensor:
        return _Dense.apply(x, self.linear.weight, self.linear.bias)


def fuse(net: nn.Sequential) -> nn.Sequential:
    "A net that shares the parameters of `net`, a `vgg` or an `stn` for 32×32 colour images, and computes the same."
    parts: list[nn.Module] = []
    for part in net:
        running = parts[-1] if parts and isinstance(parts[-1], Convolutions) else None
        if isinstance(part, nn.Conv2d):
            if running is None:
                parts.append(running := Convolutions())
            running.convolutions.append(part)
            running.followers.append(set())
        elif running and isinstance(part, nn.MaxPool2d | nn.ReLU):
            running.followers[-1].add(type(part))
        elif isinstance(part, nn.Linear) and part.weight.shape == (256, 4096):
            parts[-1] = Dense(part)
        else:
            parts.append(part)
    return nn.Sequential(*parts)


def train(model: Model, data: Dataset) -> nn.Module:
    "What `model.train(data)` returns, but for rounding: the same start, batches, augmentation and dropout."
    with seeded(draw(model.secret, "training")):
        net = build(model.recipe.architecture, data.shape, data.n_classes)
        fit(fuse(net), *model.training_set(data), model.recipe)
    return net.eval()
