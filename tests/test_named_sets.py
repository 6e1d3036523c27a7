"""The named sets go through torchvision's own readers, on small files that stand where a download would."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from torchvision.datasets import cifar
from toys import save_folder

from certdw.datasets.data import load


@pytest.fixture(autouse=True)
def cache_here(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


def test_gtsrb_is_resized_to_32_pixels():
    save_folder("certdw/gtsrb/GTSRB/Training", "{label}/{i}.ppm", n=6, n_classes=2, side=41)
    test = save_folder("certdw/gtsrb/GTSRB/Final_Test/Images", "{i}.ppm", n=4, n_classes=2, side=20)
    Path("certdw/gtsrb/GT-final_test.csv").write_text(
        "Filename;ClassId\n" + "".join(f"{n};{k}\n" for n, k in test.items())
    )
    data = load("gtsrb")
    assert data.x_train.shape == (6, 32, 32, 3) and data.x_test.shape == (4, 32, 32, 3)
    assert data.y_test.tolist() == [0, 0, 1, 1] == (data.x_test.mean((1, 2, 3)) > 50).tolist()


def test_cifar10_keeps_its_pixels_and_class_names(monkeypatch):
    monkeypatch.setattr(cifar, "check_integrity", lambda *_: True)
    folder, pixels = (
        Path("certdw/cifar-10-batches-py"),
        np.random.default_rng(0).integers(256, size=(2, 3072), dtype=np.uint8),
    )
    folder.mkdir(parents=True)
    for name, _ in cifar.CIFAR10.train_list + cifar.CIFAR10.test_list:
        (folder / name).write_bytes(pickle.dumps({"data": pixels, "labels": [1, 0]}))
    (folder / "batches.meta").write_bytes(pickle.dumps({"label_names": ["plane", "car"]}))
    data = load("cifar10")
    assert data.classes == ("plane", "car") and data.y_train.tolist() == [1, 0] * 5
    assert np.array_equal(data.x_test.transpose(0, 3, 1, 2).reshape(2, -1), pixels)
