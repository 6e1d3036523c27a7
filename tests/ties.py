"""Let torch break ties as the fused layers did.

A gradient jumps where the winner of a pool changes, where the input of a ReLU changes sign, and where a resampled
point crosses a pixel. Rounding decides these for a few units of many batches, differently on each processor, and one
such unit can move a gradient by several percent. So the fused pass is recorded, and torch follows its choices. A
choice that changes a value by more than rounding fails the test.
"""

from contextlib import contextmanager
from unittest.mock import patch

import torch
import torch.nn.functional as F

from certdw.nets import fused

RELU, MAX_POOL, GRID_SAMPLE = F.relu, F.max_pool2d, F.grid_sample
CHAIN, NORMALISE = fused._Chain.apply, fused._Normalise.apply


def _as_indices(winners, side):
    """The corner that won each pool, as torch's index into a map of `side` by `side`."""
    starts = 2 * torch.arange(winners.shape[-1])
    return (starts[:, None] + winners // 2) * side + starts + winners % 2


@contextmanager
def recording():
    """Yields a list that receives the choices of a forward pass, in their order."""
    choices = []

    def relu(x, inplace=False):
        choices.append(x > 0)
        return RELU(x, inplace)

    def max_pool2d(*arguments, **options):
        largest, indices = MAX_POOL(*arguments, **options | {"return_indices": True})
        choices.append(indices)
        return largest

    def grid_sample(x, grid, **options):
        choices.append(grid.detach())
        return GRID_SAMPLE(x, grid, **options)

    def chain(layers, *arguments):
        result = CHAIN(layers, *arguments)
        *_, ys, winners, _ = result.grad_fn.saved
        for layer, y, won in zip(layers, ys[1:], winners, strict=True):
            if layer.pool:
                side = layer.side + 2 * layer.pad - layer.k + 1
                choices.append(_as_indices(won.permute(0, 3, 1, 2)[:, : layer.co], side))
            if layer.relu:
                choices.append(y.permute(0, 3, 1, 2)[:, : layer.co] > 0)
        return result

    def normalise(norm, z, *arguments):
        choices.append(z[:, : norm.num_features] > 0)
        return NORMALISE(norm, z, *arguments)

    with (
        patch.multiple(F, relu=relu, max_pool2d=max_pool2d, grid_sample=grid_sample),
        patch.object(fused._Chain, "apply", chain),
        patch.object(fused._Normalise, "apply", normalise),
    ):
        yield choices


def _within_rounding(followed, own):
    assert (followed - own).abs().max() <= 1e-4 * own.abs().max(), "the fused layers' choice was no tie"
    return followed


@contextmanager
def following(choices):
    """Within this block, one forward pass of torch makes the recorded `choices`."""
    left = iter(choices)

    def leaky_relu(x, slope, inplace=False):
        return _within_rounding(torch.where(next(left), x, slope * x), torch.where(x > 0, x, slope * x))

    def relu(x, inplace=False):
        return leaky_relu(x, 0)

    def max_pool2d(x, *arguments, **options):
        indices = next(left)
        chosen = x.flatten(2).gather(2, indices.flatten(2)).view(indices.shape)
        return _within_rounding(chosen, MAX_POOL(x, *arguments, **options))

    def grid_sample(x, grid, **options):
        return GRID_SAMPLE(x, _within_rounding(next(left) + (grid - grid.detach()), grid), **options)

    with patch.multiple(F, relu=relu, leaky_relu=leaky_relu, max_pool2d=max_pool2d, grid_sample=grid_sample):
        yield
    assert next(left, None) is None, "torch made fewer choices than the fused layers"
