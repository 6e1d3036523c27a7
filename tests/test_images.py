import io
from pathlib import Path

import numpy as np
import pytest
from matplotlib.cbook import get_sample_data
from PIL import Image, ImageOps, PngImagePlugin

from certdw.datasets.images import examine, read_image
from certdw.formats.images import TooLarge, with_change
from certdw.method.gratings import Grating

PHOTO = Image.open(get_sample_data("grace_hopper.jpg")).resize((300, 280))
SHAPE, STRIPES = (64, 64, 3), Grating("horizontal", 9, "grey", 0.05)


def survey(path):
    return examine(path)[0]


def mark_file(original, mark):
    """The file with the mark, and the share of the mark that it holds."""
    view = read_image(original, SHAPE)
    change = mark.embed(view[None], np.random.default_rng(0))[0].astype(np.float32) - view
    marked = with_change(original, change)
    return marked, ((read_image(marked, SHAPE).astype(float) - view) * change).sum() / np.square(change).sum()


def in_mode(mode):
    if mode.startswith("I"):
        return Image.fromarray(np.asarray(PHOTO.convert("L")).astype(">u2" if mode == "I;16B" else "<u2") * 257)
    image = PHOTO.quantize() if mode == "P" else PHOTO.convert(mode)
    if "A" in mode:
        image.putalpha(Image.linear_gradient("L").resize(PHOTO.size))
    return image


@pytest.mark.parametrize(
    "name, mode",
    [
        *[("a.png", mode) for mode in ("RGB", "RGBA", "L", "LA", "P", "I;16")],
        *[("a.JPG", mode) for mode in ("RGB", "L", "CMYK")],
        *[("a.tif", mode) for mode in ("RGB", "CMYK", "I;16", "I;16B")],
        *[("a.bmp", "RGB"), ("a.bmp", "P"), ("a.gif", "P"), ("a.webp", "RGB"), ("a.ppm", "RGB"), ("a.pgm", "I;16")],
    ],
)
def test_each_kind_of_file_is_read_and_marked_in_its_own_kind(name, mode):
    in_mode(mode).save(name)
    expected = (PHOTO.convert("L") if mode[0] in "LI" else PHOTO).convert("RGB").resize((64, 64), Image.BILINEAR)
    assert np.abs(read_image(Path(name), SHAPE) - np.asarray(expected, float)).mean() < 3
    assert survey(Path(name))[:5] == (280, 300, mode[0] not in "LI", True, "")

    marked, kept = mark_file(Path(name).read_bytes(), STRIPES)
    before, after = Image.open(name), Image.open(io.BytesIO(marked))
    assert 0.8 < kept < 1.2 and (after.format, after.mode, after.size) == (before.format, before.mode, before.size)
    assert "A" not in mode or after.getchannel("A") == before.getchannel("A")


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif"])
def test_the_mark_is_upright_in_a_turned_file(name, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    PHOTO.save(name, exif=exif)
    marked, kept = mark_file(Path(name).read_bytes(), Grating("plaid", 9, "grey", 0.05))
    before, after = (ImageOps.exif_transpose(Image.open(file)) for file in (name, io.BytesIO(marked)))
    assert 0.85 < kept < 1.15 and after.size == before.size == survey(Path(name))[1::-1]
    assert np.abs(np.asarray(after, float) - before).mean() < 14


def test_metadata_and_transparency_are_kept():
    text = PngImagePlugin.PngInfo()
    text.add_text("Author", "Ada")
    PHOTO.quantize(16).save("a.png", pnginfo=text, dpi=(300, 300), transparency=3)
    before, after = (
        Image.open("a.png"),
        Image.open(io.BytesIO(mark_file(Path("a.png").read_bytes(), STRIPES)[0])),
    )
    assert after.text == {"Author": "Ada"} and after.info["dpi"] == before.info["dpi"]
    assert after.convert("RGBA").getchannel("A").tobytes() == before.convert("RGBA").getchannel("A").tobytes()


def test_files_that_cannot_be_written_back_are_read_but_never_marked():
    PHOTO.save("moving.gif", save_all=True, append_images=[PHOTO.rotate(90)])
    PHOTO.convert("1").save("one-bit.png")
    Path("deep.ppm").write_bytes(b"P6 2 2 65535 " + b"\x80\x00" * 12)
    for name in ("moving.gif", "one-bit.png", "deep.ppm"):
        assert survey(Path(name))[3:5] == (False, "")


@pytest.mark.parametrize("side", [8001, 100_000])
def test_a_bomb_is_refused_from_its_header(side):
    Path("bomb.pgm").write_bytes(b"P5 %d %d 255 " % (side, side))
    with pytest.raises(TooLarge, match="bomb.pgm.*64,000,000"):
        survey(Path("bomb.pgm"))
