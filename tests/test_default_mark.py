"""What `mark` does with no flags: it keeps labels, refuses data on which it would fail, and harms no file."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter
from toys import save_npz, speckled, toy_data

import certdw as package
from certdw.datasets.data import load
from certdw.method import keys
from certdw.method.keys import load_key
from certdw.protect.marking import Options
from certdw.publishing.opening import open_source
from certdw.twins.key.reading import pairs_of

pytestmark = pytest.mark.usefixtures("brief_guides")
QUICK = "mark data --out release --key key --no-rehearsal --level 0.01 --seed 1 --json".split()


def textures(n=150, side=32, blur=1.0):
    """Grey images from 0 to 1, each with a texture of its own."""
    images = gaussian_filter(np.random.default_rng(0).standard_normal((n, side, side)), (0, blur, blur))
    return (0.5 + images / images.std() / 7).clip(0, 1)


def save_all(images, save, suffix):
    paths = [Path(f"data/kind{i % 2}/{i}{suffix}") for i in range(len(images))]
    for path, image in zip(paths, images, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        save(path, image)
    return paths


def both(paths):
    """The values of the files that the release changes, before and after."""
    pairs = np.array([[Image.open(one) for one in (path, Path("release", *path.parts[1:]))] for path in paths], float)
    return pairs[(pairs[:, 0] != pairs[:, 1]).any((1, 2))].swapaxes(0, 1)


def test_the_default_is_twins_and_its_rehearsal_reads_no_coin(monkeypatch, caplog):
    real = keys.completed

    def completed(*arguments):
        assert "the rehearsal caught" in caplog.text
        return real(*arguments)

    monkeypatch.setattr("certdw.protect.marking.completed", completed)
    data = speckled(600)
    package.mark(save_npz("data.npz", data), "release.npz", "key", seed=0)
    assert load_key("key").scheme == Options().scheme == "twins"
    assert np.array_equal(load("release.npz").y_train, data.y_train)
    package.mark("data.npz", "same.npz", "same.key", seed=0, rehearsal=False)
    assert load_key("same.key").draws == load_key("key").draws


def test_data_on_which_nobody_would_be_caught_is_refused(certdw):
    command = ["mark", save_npz("data.npz", toy_data(300)), "--out", "release.npz", "--key", "key"]
    message = certdw(*command, status=2)
    assert all(words in message for words in ("data.npz: twins would", "--scheme witness", "--no-rehearsal"))
    assert os.listdir() == ["data.npz"]
    certdw(*command, "--no-rehearsal", "--scheme", "witness")


def test_a_coarse_jpeg_gets_a_larger_change_and_its_survival_is_reported(certdw):
    paths = save_all(textures(), lambda path, x: Image.fromarray((255 * x).astype("u1")).save(path, quality=40), ".jpg")
    result = json.loads(certdw(*QUICK))
    before, after = both(paths)
    ratios = 10 * np.log10(255**2 / ((before - after) ** 2).mean((1, 2)))
    assert result["least_psnr"] == pytest.approx(ratios.min(), abs=0.01) and ratios.min() >= 35
    assert 0.5 < result["survival"] <= 1


def test_the_gains_are_the_same_for_both_twins():
    save_all(textures(20), lambda path, x: Image.fromarray((255 * x).astype("u1")).save(path, quality=40), ".jpg")
    changes = dict(enumerate(np.random.default_rng(0).normal(0, 2, (20, 16, 16, 1))))
    source = open_source("data")
    gains, survival = source.make_up(changes, 35)
    assert (gains, survival) == source.make_up({i: -change for i, change in changes.items()}, 35)
    assert min(gains.values()) > 1 and survival > source.make_up(changes, 60)[1]


def test_files_that_erase_the_mark_are_refused_before_anything_is_written(certdw):
    save_all(textures(), lambda path, x: Image.fromarray((255 * x).astype("u1")).save(path, quality=2), ".jpg")
    assert "of the mark survives saving" in certdw(*QUICK, status=2)
    assert os.listdir() == ["data"]


def as_tiff(kind, **options):
    def save(path, values):
        if kind == "i4":
            return Image.fromarray(values.astype(kind)).save(path, **options)
        Image.fromarray(values.astype(kind).view("u2")).save(path, tiffinfo={339: 1 + (kind == "i2")}, **options)

    return save


DEEP = {
    "12-bit PNG": (0, 4095, lambda path, values: Image.fromarray(values.astype("u2")).save(path), ".png"),
    "16-bit PNG": (0, 65535, lambda path, values: Image.fromarray(values.astype("u2")).save(path), ".png"),
    "a narrow band of 16 bits": (29_000, 31_000, as_tiff("u2"), ".tif"),
    "signed 16-bit TIFF": (-510, 208, as_tiff("i2"), ".tif"),
    "compressed signed TIFF": (-510, 208, as_tiff("i2", compression="tiff_lzw"), ".tif"),
    "32-bit TIFF": (-70_000, 900_000, as_tiff("i4"), ".tif"),
}


@pytest.mark.parametrize("kind", DEEP)
def test_a_deep_image_is_marked_within_the_range_that_the_data_uses(certdw, kind):
    low, high, save, suffix = DEEP[kind]
    paths = save_all(np.rint(low + (high - low) * textures(side=16)), save, suffix)
    result = json.loads(certdw(*QUICK))
    before, after = both(paths)
    ratios = 10 * np.log10((high - low) ** 2 / ((before - after) ** 2).mean((1, 2)))
    assert len(before) == result["changed"] > 80 and low <= after.min() and after.max() <= high
    assert ratios.min() > 35 and result["psnr"] == pytest.approx(ratios.mean(), abs=0.1) and result["survival"] > 0.9
    assert pairs_of(load_key("key")).clean.std() > 25
    first, second = (Image.open(root / Path(*paths[0].parts[1:])) for root in (Path("data"), Path("release")))
    assert first.mode == second.mode and first.getexif().get(258) == second.getexif().get(258)


def test_a_dead_pixel_and_a_stray_file_do_not_set_the_range(certdw):
    values = np.rint(4095 * textures(side=16))
    values[7] *= 0.01
    values[:, 0, 0] = 65535
    values[8, 1:] *= 15
    paths = save_all(values, lambda path, x: Image.fromarray(x.astype("u2")).save(path), ".png")
    certdw(*QUICK)
    before, after = both(paths)
    assert (after[:, 0, 0] == 65535).all() and np.abs(after - before).max() < 400
    assert not len(both(paths[8:9])[0])


def test_images_that_cannot_be_written_back_are_refused_with_the_cause(certdw):
    save_all(textures(side=16), lambda path, x: Image.fromarray(x.astype("f4")).save(path), ".tif")
    assert "floating-point" in certdw(*QUICK, status=2)


@pytest.mark.usefixtures("brief_guides")
def test_the_clean_pictures_of_many_small_classes_leave_room_for_the_pairs(monkeypatch):
    images = np.random.default_rng(0).integers(256, size=(40, 8, 8, 3), dtype=np.uint8).repeat(20, 1).repeat(20, 2)
    monkeypatch.setattr("certdw.twins.marking.planning._LEAST_BYTES", 1_000_000)
    package.mark((images, np.arange(40) % 10), "release.npz", "key", guide="own", rehearsal=False, seed=0)
    assert package.load_key("key").plan.n_pairs > 20
