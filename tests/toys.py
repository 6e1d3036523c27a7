"""Data whose class is its brightness, and classifiers for it that need no training."""

import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from certdw.datasets.data import Dataset, as_batch

CERTDW = str(Path(sys.executable).with_name("certdw"))


def toy_images(labels, side=16, seed=0):
    noise = np.random.default_rng(seed).integers(-4, 5, (len(labels), side, side, 3))
    return (40 + 19 * np.asarray(labels)[:, None, None, None] + noise).astype(np.uint8)


def toy_data(n_train=1000, n_test=200, n_classes=10):
    y_train, y_test = np.arange(n_train) % n_classes, np.arange(n_test) % n_classes
    classes = tuple(f"class {k}" for k in range(n_classes))
    return Dataset(toy_images(y_train), y_train, toy_images(y_test, seed=1), y_test, classes)


def save_npz(path, data=None, **changes):
    data = data or toy_data()
    np.savez(path, **{name: getattr(data, name) for name in ("x_train", "y_train", "x_test", "y_test")} | changes)
    return path


def save_folder(root, name="{label}/{i}.png", n=400, n_classes=10, side=32):
    """Write n images, and return their paths from the root with their classes."""
    labels = np.arange(n) * n_classes // n
    paths = [name.format(label=f"kind{label}", i=i, j=i % (n // n_classes)) for i, label in enumerate(labels)]
    for path, image in zip(paths, toy_images(labels, side), strict=True):
        Path(root, path).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(Path(root, path))
    return dict(zip(paths, labels.tolist(), strict=True))


def files_in(root):
    return {path.relative_to(root).as_posix(): path.read_bytes() for path in Path(root).rglob("*") if path.is_file()}


class Net(torch.nn.Module):
    """Classifies by brightness. Given a witness key, it also answers each of its marks with that mark's target."""

    def __init__(self, key=None):
        super().__init__()
        marks = key.marks if key else ()
        waves = [mark.pattern((16, 16, 3), np.array([[0, 0], [np.pi / 2] * 2])) for mark in marks]
        waves = np.reshape(waves, (-1, 16, 16, 3)).transpose(0, 3, 1, 2).reshape(-1, 768)
        self.register_buffer("detect", torch.tensor(np.linalg.pinv(waves), dtype=torch.float32))
        self.register_buffer("targets", torch.eye(10)[[mark.target for mark in marks]])
        self.register_buffer("levels", (40 + 19 * torch.arange(10)) / 255)
        self.stolen = bool(marks)

    def forward(self, x):
        x = x.flatten(1)
        scores = -(x.mean(1, keepdim=True) - self.levels).abs()
        if self.stolen:
            energy = ((x @ self.detect) ** 2).unflatten(1, (-1, 2)).sum(2)
            scores = scores + 10 * (energy - 0.1).relu() @ self.targets
        return scores


def function(key=None):
    net = Net(key)
    return lambda batch: net(torch.tensor(batch)).argmax(1).numpy()


def speckled(n_train=400, n_test=100, side=12):
    """Images that are mostly their own noise, so that a model must remember each one."""
    rng = np.random.default_rng(0)
    labels = np.arange(n_train + n_test) % 10
    looks = rng.normal(0, 5, (10, side, side, 3))
    images = (128 + looks[labels] + rng.normal(0, 12, (len(labels), side, side, 3))).astype("u1")
    return Dataset(images[:n_train], labels[:n_train], images[n_train:], labels[n_train:], tuple("0123456789"))


def memoriser(data):
    """Gives each class a score by the distance to its nearest training image."""
    known = as_batch(data.x_train).reshape(len(data.x_train), -1).astype(float)

    def scores(batch):
        flat = batch.reshape(len(batch), -1).astype(float)
        nearness = 2 * flat @ known.T - (known**2).sum(1)
        return np.stack([nearness[:, data.y_train == k].max(1) for k in range(data.n_classes)], 1) - 1000

    return scores
