"""Photographs are found again as sites post them."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageOps
from scipy.ndimage import gaussian_filter
from sklearn.datasets import load_sample_images

from certdw.datasets.pools import open_pool
from certdw.twins.pairs import GRID, packed, packed_change, twins_of, unpacked
from certdw.twins.tracing.matching import all_matches, coefficients

TEMPLE, FLOWER = load_sample_images().images
PICTURES = [TEMPLE[:300, :400], TEMPLE[127:, 240:], FLOWER[60:360, 120:520]]
NOISES = gaussian_filter(np.random.default_rng(0).normal(0, 9, (3, 150, 200, 1)), (0, 0.7, 0.7, 0))
FILES = [(packed(x), packed_change(noise)) for x, noise in zip(PICTURES, NOISES, strict=True)]


def twins(n):
    return twins_of(PICTURES[n], unpacked(FILES[n][1], PICTURES[n].shape))


def captioned(image):
    pen = ImageDraw.Draw(image)
    pen.rectangle((0, 250, 400, 300), "black")
    pen.text((20, 260), "Photo of the day", "white", font_size=28)
    return image


def on_a_page(image):
    page = Image.new("RGB", (900, 600), "white")
    page.paste(image.resize((520, 390)), (50, 120))
    ImageDraw.Draw(page).text((600, 100), "Some words\nbeside it\n" * 8, "black", font_size=20)
    return page


POSTS = {
    "trimmed": lambda image: image.crop((8, 6, 392, 294)),
    "square": lambda image: ImageOps.fit(image, (240, 240)),
    "mirrored": ImageOps.mirror,
    "framed": lambda image: ImageOps.expand(image, 40, "white"),
    "turned": lambda image: image.rotate(4, Image.Resampling.BICUBIC),
    "on its side": lambda image: image.transpose(Image.Transpose.ROTATE_90),
    "captioned": captioned,
    "screenshot": on_a_page,
}


def multiples_in(images, cells=(0, 1, 2)):
    Path("found").mkdir()
    for n, image in enumerate(images):
        image.save(f"found/{n}.jpg", quality=75)
    pairs = [(*files, own) for files, own in zip(FILES, cells, strict=True)]
    return coefficients(all_matches(open_pool(Path("found")), lambda: pairs, len(pairs)))[1]


@pytest.mark.parametrize("post", POSTS)
def test_each_twin_is_told_from_the_other_and_an_overlapping_picture_shows_neither(post):
    plus, overlapping, minus = multiples_in(POSTS[post](Image.fromarray(x)) for x in (twins(0)[0], twins(2)[1]))
    assert plus > 0.4 and minus < -0.4 and abs(np.nan_to_num(overlapping)) < 0.15


def test_an_original_is_no_twin():
    assert abs(multiples_in([POSTS["square"](Image.fromarray(PICTURES[0]))])[0]) < 0.15


def test_a_region_that_was_cropped_away_shows_no_coin():
    thirds = np.broadcast_to(np.arange(GRID) * 3 // GRID, (GRID, GRID))
    plus, minus = twins(0)
    mixed = Image.fromarray(np.hstack([plus[:, :133], minus[:, 133:260]]))
    left, middle, right, *_ = multiples_in([mixed], (thirds, 3, 4))
    assert left > 0.4 and middle < -0.4 and np.isnan(right)


def test_blank_and_thin_images_match_nothing():
    assert np.isnan(multiples_in([Image.new("RGB", (300, 200), "grey"), Image.new("RGB", (9000, 64), "red")])).all()
