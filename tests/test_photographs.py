"""Twins on pictures of many shapes: every thief's frame is found, and no colour is added."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import ExifTags, Image, ImageOps
from scipy.ndimage import gaussian_filter
from torchvision import transforms
from toys import memoriser

import certdw
from certdw.datasets.data import Dataset
from certdw.nets import guides
from certdw.publishing.survival import colour_shift

SIDE = 64


def small_guide(shape):
    torch.manual_seed(0)
    trunk = torch.nn.Sequential(torch.nn.Conv2d(3, 16, 5, 2), torch.nn.Tanh(), torch.nn.Conv2d(16, 16, 3, 2))
    return guides.Guide("pretrained", trunk, torch.nn.Identity(), 16, (48, 64))


def small_features():
    return lambda images: images[:, ::16, ::16].reshape(len(images), -1)


@pytest.fixture(scope="module")
def album(tmp_path_factory):
    """160 pictures of mixed shapes, half of them stored sideways, with a stand-in for the pretrained guide."""
    folder, rng = tmp_path_factory.mktemp("album"), np.random.default_rng(0)
    for i in range(160):
        texture = gaussian_filter(rng.normal(0, 150, (*rng.permutation([73, rng.integers(85, 120)]), 3)), (2, 2, 0))
        exif = Image.Exif()
        exif[ExifTags.Base.Orientation] = 6 if i % 2 else 1
        (folder / f"data/kind{i % 4}").mkdir(parents=True, exist_ok=True)
        picture = Image.fromarray((texture + [250, 120 + 3 * (i % 4), 100]).clip(0, 255).astype("u1"))
        picture.save(folder / f"data/kind{i % 4}/{i}.jpg", quality=95, exif=exif)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(guides, "pretrained_guide", small_guide)
        patch.setattr(guides, "guide_features", small_features)
        certdw.mark(folder / "data", folder / "release", folder / "key", seed=0, rehearsal=False)
        yield folder


def model_of(folder, loader):
    paths = sorted(folder.glob("*/*"))
    x = np.stack([loader(Image.open(path)) for path in paths])
    y = np.array([int(path.parent.name[-1]) for path in paths])
    scores = memoriser(Dataset(x, y, x, y, ("",) * 4))
    return lambda batch: scores(batch) if batch.shape[1:] == (3, SIDE, SIDE) else pytest.nothing


CROP = transforms.Compose([transforms.Resize(73), transforms.CenterCrop(SIDE)])
LOADERS = {
    "cropped to 0.875 of the shorter side": lambda image: CROP(ImageOps.exif_transpose(image)),
    "cropped to 0.875 of the shorter side and not turned upright": CROP,
    "whole": lambda image: transforms.Resize((SIDE, SIDE))(ImageOps.exif_transpose(image)),
    "padded": lambda image: ImageOps.pad(ImageOps.exif_transpose(image), (SIDE, SIDE)),
    "whole and not turned upright": transforms.Resize((SIDE, SIDE)),
}


@pytest.mark.parametrize("view", LOADERS)
def test_the_thiefs_frame_is_found(album, view):
    result = certdw.verify(model_of(album / "release", LOADERS[view]), album / "key", range=(0, 1), order="rgb")
    assert result.views[0].removesuffix(" and median-filtered") == view and result.p_value < 1e-12


def test_a_model_of_the_originals_is_not_accused(album):
    result = certdw.verify(model_of(album / "data", LOADERS["whole"]), album / "key")
    assert result.verdict == "not-shown" and result.queries < 12_000, result.reason


def test_no_colour_is_added_even_where_a_channel_clips(album):
    for path in (album / "data").glob("*/*"):
        before, after = (np.asarray(Image.open(one)) for one in (path, album / "release" / Path(*path.parts[-2:])))
        assert 0 < np.square(after - before.astype(float)).mean() <= 255**2 / 10**3.5
        assert colour_shift(before, after) <= 3


def test_an_audit_computes_the_features_again(album, monkeypatch):
    thief = model_of(album / "release", CROP)
    result = certdw.verify(thief, album / "key", transcript="transcript", search=False)
    assert not certdw.audit("transcript", album / "key", result.commitment, release=album / "release").failed
    monkeypatch.setattr(guides, "guide_features", lambda: lambda images: small_features()(images[:, ::-1]))
    assert certdw.audit("transcript", album / "key", result.commitment).failed == ["references"]


def test_a_preview_writes_one_page_and_nothing_else(album, certdw):
    assert json.loads(certdw("mark", album / "data", "--preview", "page.html", "--json")) == {"preview": "page.html"}
    assert [path.name for path in Path().iterdir()] == ["page.html"]
    assert Path("page.html").read_text(encoding="utf-8").count("<img") >= 16
    assert "Missing option '--out'" in certdw("mark", album / "data", status=2)
